package config

import (
	"slices"
	"strings"
	"testing"
)

func TestVersion1DataPlansKeepTheirMeaning(t *testing.T) {
	c := mustParse(t, "c.toml", fixture(t, "client-metered.toml")).Client
	want := []DataPlan{
		{"enx00e04c680001", MeteredNever, 0, 1, "calls"},
		{"wlan0", MeteredAuto, 3 << 29, 1, "calls"},
		{"enx*", MeteredAlways, 20e9, 14, "nothing"},
	}
	if !slices.Equal(c.DataPlans, want) || !c.SpareMetered || c.Transport != "udp" {
		t.Errorf("got %+v", c)
	}
}

func TestCapsAreReadAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]uint64{
		"20GB": 20e9, " 20 gb ": 20e9, "20\u00a0GB": 20e9, "20G": 20e9, "0.5 TB": 5e11, ".5 GB": 5e8, "1.1 GB": 11e8, "0.125 GB": 125e6, "750 MiB": 750 << 20,
	} {
		if got, err := parseCap(text); got != want {
			t.Errorf("%q is %d: %v", text, got, err)
		}
	}
}

func TestMistakesInADataPlanNameTheirRemedy(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{`"20 GB"`, "20", `:14: links."enx*".cap: found a number: write a size with its unit`},
		{"20 GB", "20", "has no known unit"},
		{"20 GB", "20 Gbit", "has no known unit"},
		{"20 GB", "1,5 GB", "with no commas"},
		{"20 GB", "1.500 MB", "write 1500 for the larger number, or 1.5000 for the smaller"},
		{"20 GB", "-1 GB", "is not a size"},
		{"20 GB", "0 GB", "remove the line for no cap"},
		{"20 GB", strings.Repeat("9", 400) + " GB", "out of range"},
		{"= 14", "= 32", "use 1 to 31"},
		{"= 14", `= "14th"`, "write a day of the month"},
		{`"nothing"`, `"stop"`, "use one of calls, nothing"},
		{`cap = "20 GB"`, "", "at_cap needs it"},
		{`"auto"`, `"yes"`, "write true or false without quotes"},
		{`"auto"`, "false", "is not counted"},
		{"links.wlan0", `links."my phone"`, "cannot name an interface"},
		{"[links.wlan0]", "[links]", "write each link's settings under [links.NAME]"},
		{"reset_day", "resetday", "did you mean reset_day?"},
		{"spare_metered = true", `cap = "1 GB"`, "it belongs under [links.NAME]"},
		{"tcp_endpoints = [\"192.0.2.1\"]\ntransport = \"udp\"", `transport = "tcp"`, "set tcp_port on the relay"},
		{`"client"`, `"relay"`, "links: a relay has no such table"},
	} {
		_, err := Parse("c.toml", []byte(strings.Replace(fixture(t, "client-metered.toml"), c.old, c.new, 1)))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.new, err, c.want)
		}
	}
}

func FuzzParseCap(f *testing.F) {
	f.Add("1.5 GiB")
	f.Fuzz(func(t *testing.T, text string) {
		if bytes, err := parseCap(text); err == nil && (bytes < minCap || bytes > maxCap) {
			t.Errorf("%q is %d", text, bytes)
		}
	})
}
