package portal

import (
	"strings"
	"testing"
)

func redirect(to string) string { return "HTTP/1.1 302 Found\r\nLocation: " + to + "\r\n\r\n" }

var answers = []struct {
	answer, signIn string
	found          bool
}{
	{redirect("https://wifi.example/in?mac=1&to=a%2Fb"), "https://wifi.example/in?mac=1&to=a%2Fb", true},
	{"HTTP/1.0 200 OK\r\n\r\nWelcome", "", true},
	{"HTTP/1.1 511 Sign In\r\n\r\n<META http-equiv=refresh content=\"0; URL=http://10.0.0.1/?a=1&amp;b=2\">", "http://10.0.0.1/?a=1&b=2", true},
	{redirect("http://a.example/?$(x);`y` 'z'\u202e"), "http://a.example/?%24%28x%29;%60y%60%20%27z%27%E2%80%AE", true},
	{redirect("https://bank.example@evil.example/"), "https://evil.example/", true},
	{redirect("http://a.example/in;id=AB12?x=1;y=2"), "http://a.example/in;id=AB12?x=1;y=2", true},
	{redirect("javascript:alert(1)"), "", true},
	{redirect("/login"), "", true},
	{redirect("http://a.example/" + strings.Repeat("a", maxAddress)), "", true},
	{"HTTP/1.1 200 OK\r\n\r\n<meta content='0;url=http://a.example/\x1b[2J'>", "", true},
	{"HTTP/1.1 504 Gateway Timeout\r\n\r\n", "", false},
	{"SSH-2.0-OpenSSH\r\n", "", false},
	{"", "", false},
}

func TestReadAnswer(t *testing.T) {
	for _, c := range answers {
		if signIn, found := readAnswer(strings.NewReader(c.answer)); signIn != c.signIn || found != c.found {
			t.Errorf("%.80q gives %q, %v; want %q, %v", c.answer, signIn, found, c.signIn, c.found)
		}
	}
}

func FuzzReadAnswer(f *testing.F) {
	for _, c := range answers {
		f.Add(c.answer)
	}
	f.Fuzz(func(t *testing.T, answer string) {
		signIn, _ := readAnswer(strings.NewReader(answer))
		active := strings.ContainsFunc(signIn, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune("\"'`$\\|<>()", r) })
		if signIn != "" && (active || len(signIn) > maxAddress || !strings.HasPrefix(signIn, "http")) {
			t.Errorf("the sign-in address is %q", signIn)
		}
	})
}
