package config

import (
	"fmt"
	"strings"
	"testing"
)

var proxies = map[string]string{
	"proxy.example:3128":                  "http://proxy.example:3128",
	"HTTP://Proxy.Example/":               "http://proxy.example:80",
	"http://me:secret%2F@[::1]:8080":      "http://me:secret%2F@[::1]:8080",
	`http://CORP\me:a secret@proxy`:       "http://CORP%5Cme:a%20secret@proxy:80",
	"http://me@corp.example:secret@proxy": "http://me%40corp.example:secret@proxy:80",
	"socks5://me:secret@proxy:1080":       "",
	"http://me:secret/@proxy.example":     "",
	"http://proxy.example/proxy.pac":      "",
	"":                                    "",
}

func TestProxiesAreReadAndKeepTheirPasswords(t *testing.T) {
	for text, want := range proxies {
		proxy, err := parseProxy(text)
		if (err != nil) != (want == "") || err == nil && proxy.URL().String() != want {
			t.Errorf("%q gives %v, %v; want %q", text, proxy.URL(), err, want)
		}
		if shown := fmt.Sprintf("%v %+v %#v", err, Client{Proxy: proxy}, proxy); strings.Contains(shown, "secret") {
			t.Errorf("the password shows in %s", shown)
		}
	}
}

func FuzzParseProxy(f *testing.F) {
	for text := range proxies {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if proxy, err := parseProxy(text); err == nil {
			if again, err := parseProxy(proxy.URL().String()); err != nil || again.Endpoint != proxy.Endpoint {
				t.Errorf("%q reads as %v, and that as %v, %v", text, proxy, again, err)
			}
		}
	})
}
