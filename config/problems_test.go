package config

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

// assertNoSecret fails if text holds the given number of the key's characters in a row, in any case.
func assertNoSecret(t *testing.T, text string, key Key, run int) {
	t.Helper()
	secret := strings.ToLower(key.Reveal())
	for i := range len(secret) - run + 1 {
		if strings.Contains(strings.ToLower(text), secret[i:i+run]) {
			t.Fatalf("%q shows part of %s", text, key.Reveal())
		}
	}
}

func TestEachMistakeNamesItsPlaceAndRemedy(t *testing.T) {
	const relay, client, minimal = "relay-full.toml", "client-full.toml", "client-minimal.toml"
	for _, c := range []struct{ file, old, new, want string }{
		{minimal, "[client]", "[client]\nkill_switch = true\non_relay_down = \"Direct\"", `client.on_relay_down: "direct" lets out the traffic that the kill switch blocks`},
		{minimal, "[client]", "[client]\non_relay_down = \"open\"", `"open" is unknown: use one of wait, direct`},
		{minimal, "[client]", "[client]\nexclude_routes = [\"::/0\"]", "client.exclude_routes: routes sends ::/0 through the tunnel"},
		{minimal, "[client]", "[client]\nexclude_routes = [\"198.19.64.1\"]", "198.19.64.1/32 is in the tunnel's own subnet"},
		{minimal, "[client]", "[client]\nexclude_routes = [\"bank.example\"]", "not an address"},
		{relay, "listen_port", "listen-port", ":13: relay.listen-port: unknown setting: did you mean listen_port?"},
		{relay, "nat = false", "mtu = 1280", ":15: relay.mtu: unknown setting: remove it, or use one of listen_port,"},
		{relay, "nat = false", `log_level = "info"`, "relay.log_level: unknown setting: it belongs at the top of the file"},
		{relay, "[relay]", "[client]", ":12: client: a relay has no such table"},
		{relay, "port = 443", `port = "443"`, "relay.listen_port: found text in quotes: write a whole number"},
		{relay, "port = 443", "port = -1", "-1 is not a port"},
		{relay, "port = 443", "port = 65979", "65979 is not a port"},
		{relay, "nat = false", "nat = 0", "relay.nat: found a number: write true or false"},
		{relay, "nat = false", "nat = false\nnat = true", ":16: relay.nat: set twice"},
		{relay, "nat = false", "nat = false\nNAT = true", ":16: relay.nat: set twice"},
		{relay, "nat = false", `endpoints = ["a.example"]`, ":15: relay.endpoints: set twice"},
		{relay, `"Van.router"`, "laptop", ":25: peers.laptop: set twice"},
		{relay, `"Van.router"`, "LAPTOP", "peers.laptop: set twice"},
		{relay, `"Van.router"`, `"van router"`, "a peer's name has up to 40"},
		{relay, "[peers.laptop]", "[[peers.laptop]]", "found a [[repeated]] table"},
		{relay, "198.19.64.3", "198.19.64.2", ":23: peers.laptop.addresses: 198.19.64.2/32 overlaps 198.19.64.2/32 of peer Van.router"},
		{relay, "64.2/32", "65.200/32", "198.19.65.200/32 overlaps 198.19.65.0/24 of peer Van.router"},
		{relay, "198.19.64.3", "198.19.64.1", "overlaps the relay's own address"},
		{relay, "64.1/20", "65.1/20", `peers."Van.router".addresses: 198.19.65.0/24 overlaps the relay's own`},
		{relay, "198.19.64.3", "10.0.0.3", "10.0.0.3/32 is not among the hosts of the relay's subnets"},
		{relay, "64.2/32", "64.2/20", `ambiguous: write "198.19.64.2/32" for the one address`},
		{relay, testPublic("van").String(), testPublic("laptop").String(), "peer Van.router has the same key"},
		{relay, testPublic("van").String(), testKey("relay").Public().String(), "the relay's own key"},
		{relay, testPublic("van").String(), testKey("relay").Reveal(), "the relay's own key"},
		{relay, "64.1/20", "64.1", "give the length of the tunnel's subnet"},
		{relay, "64.1/20", "64.0/20", `use one such as "198.19.64.1/20"`},
		{relay, "198.19.64.1/20", "127.0.0.1/8", "cannot be routed"},
		{relay, "fd12:3456:789a::1/64", "10.0.0.1/8", "the second of its family"},
		{relay, "version = 1", "version = 2\nnovelty = 1", ":2: version: this release reads formats up to 1, not 2: upgrade"},
		{relay, `role = "relay"`, "", "role: missing"},
		{relay, `"relay"`, `"server"`, `role: "server" is unknown: use one of relay, client`},
		{relay, `"relay"`, "relay", ":3: role: the value is not a number, true or false: put text"},
		{relay, `"relay"`, "“relay”", "the quotes are curly"},
		{relay, `"relay"`, `"relay`, ":3: role: the quotes do not match"},
		{relay, `"relay"`, "", ":3: role: the value is missing"},
		{relay, `role =`, "role:", ":3: expected `name = value`"},
		{relay, "vpn7", "../vpn", "cannot name a device"},
		{relay, "metrics = true", `metrics = "0.0.0.0:9519"`, "they stay on loopback"},
		{relay, "vpn7", "vpn#\xe9", "this line is not UTF-8"},
		{relay, "nat = false", "nat\xa0= false", ":15: this line is not UTF-8"},
		{relay, "# A relay", "#" + strings.Repeat(" ", maxFileSize), "larger than 16 MiB"},
		{relay, "nat = false", "nat = " + strings.Repeat("[", 1<<20), ":15: more than 8 brackets"},
		{relay, "nat = false", strings.Repeat("a.", 1<<20) + "a = 1", ":15: more than 8 brackets or dots"},
		{relay, testKey("relay").Reveal(), testKey("relay").Reveal()[1:], "this has 43 characters"},
		{relay, testKey("relay").Reveal(), Key{}.Reveal(), "all zeros"},
		{client, `"40ms"`, "40", "client.delay_budget: found a number: write a duration with its unit"},
		{client, `"40ms"`, `"40"`, `"40" has no unit`},
		{client, `"40ms"`, `"0"`, `"0" has no unit`},
		{client, `"40ms"`, "40ms", "client.delay_budget: the value is not a number"},
		{client, `"40ms"`, `"soon"`, "is not a duration"},
		{client, `"40ms"`, `"-4ms"`, "out of range: use 1ms to 1s"},
		{client, "0.75", "95", "95 is out of range: use 0.01 to 0.99"},
		{client, "0.75", "nan", "NaN is out of range"},
		{client, "copa", "fixed-window", `"fixed-window" is unknown: use one of sprout,`},
		{client, "dns = []", `dns = "198.19.64.1"`, "client.dns: found text in quotes: write a list"},
		{client, "dns = []", `dns = [""]`, "not a resolver's address"},
		{client, "dns = []", `dns = [1]`, "the list holds a number"},
		{client, "dns = []", `dns = [198.19.64.1]`, "the list is malformed"},
		{client, "203.0.113.7", "", `client.routes: "": not an address`},
		{client, "203.0.113.7", "198.51.100.0/24", "listed twice"},
		{client, `["relay.example.org:443", "[2001:db8::1]:443"]`, "[]", "client.endpoints: empty"},
		{client, "private.key", "absent.key", "put this machine's key"},
		{client, "offload = false", `private_key = "x"`, "private_key is set too"},
		{client, testPublic("relaypub").String(), testKey("client").Public().String(), "the client's own key"},
	} {
		text := fixture(t, c.file)
		if !strings.Contains(text, c.old) {
			t.Fatalf("%s lacks %q", c.file, c.old)
		}
		_, err := Parse("testdata/v1/x.toml", []byte(strings.Replace(text, c.old, c.new, 1)))
		if err == nil || !strings.HasPrefix(err.Error(), "testdata/v1/x.toml:") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %.40q\n got %v\nwant %s", c.new, err, c.want)
		}
	}
}

func TestManyProblemsFitOneScreen(t *testing.T) {
	text := fixture(t, "relay-minimal.toml") + strings.Repeat("a_", 10_000) + " = 1\n"
	for i := range 1000 {
		text += fmt.Sprintf("wrong%d = 1\n", i)
	}
	_, err := Parse("x.toml", []byte(text))
	if err == nil || strings.Count(err.Error(), "\n") != maxProblems || len(err.Error()) > 4000 {
		t.Errorf("got %v", err)
	}
}

func TestNoMessageShowsAMisplacedSecret(t *testing.T) {
	for i := range 8 {
		key := testKey(fmt.Sprint("secret", i))
		secret := key.Reveal()
		for _, file := range []string{"relay-full.toml", "client-full.toml"} {
			clean := fixture(t, file)
			for line := range strings.Lines(clean) {
				name, _, _ := strings.Cut(line, " =")
				for _, mistake := range []string{
					"%[2]s", `"%[2]s"`, `"%[2]s" = 1`, "%[2]s 1", "%[2]s 1\n%[2]s 1", `["%[2]s"]`, `[peers."%[2]s"]`, `["%[2]s"]` + "\nx = y",
					"%s = %s", `%s = "%s`, `%s = "%s"`, `%s = ["%s"]`, `%s = "%s,"`, `%s = "" %s`, `%s = {"%s" = 1}`,
				} {
					text := strings.Replace(clean, line, fmt.Sprintf(mistake, strings.TrimSpace(name), secret)+"\n", 1)
					if _, err := Parse("testdata/v1/x.toml", []byte(text)); err != nil {
						assertNoSecret(t, err.Error(), key, 6)
					}
				}
			}
		}
	}
}

func TestPrintingAConfigHidesItsSecrets(t *testing.T) {
	c := mustParse(t, "x.toml", fixture(t, "relay-full.toml"))
	other := mustParse(t, "x.toml", replacing(testKey("relay").Reveal(), testKey("a").Reveal(), testKey("psk").Reveal(), testKey("b").Reveal())(fixture(t, "relay-full.toml")))
	show := func(c *Config) string {
		encoded, err := json.Marshal(c)
		top, relay := *c, *c.Relay
		top.Relay = nil
		return fmt.Sprintf("%v %+[1]v %#[1]v %[1]x %s %v", []any{top, relay}, encoded, err)
	}
	if show(c) != show(other) || !strings.Contains(show(c), testPublic("van").String()) {
		t.Errorf("the output must show public keys and not depend on secret ones:\n%s\n%s", show(c), show(other))
	}
}

func TestPublicKeyMatchesRFC7748(t *testing.T) {
	// Alice's keys in section 6.1.
	key, err := ReadKey(strings.NewReader("\ufeff dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\r\n"))
	if got := key.Public().String(); err != nil || got != "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=" {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestParseEndpoint(t *testing.T) {
	for text, want := range map[string]string{
		" Relay.Example.org:443 ": "relay.example.org:443",
		"relay":                   "relay:51900",
		"192.0.2.1":               "192.0.2.1:51900",
		"[2001:DB8::1]":           "[2001:db8::1]:51900",
		"[::ffff:192.0.2.1]:1":    "192.0.2.1:1",
		"2001:db8::1:443":         "brackets",
		"udp://relay:1":           "not a URL",
		"relay:0":                 "1 to 65535",
		"relay:65536":             "1 to 65535",
		"0.0.0.0:1":               "cannot connect",
		"192.0.2.256:1":           "neither",
		":51900":                  "neither",
		"a\"\nb:1":                "neither",
	} {
		e, err := ParseEndpoint(text)
		if (err == nil && e.String() != want) || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%q: got %v, %v; want %s", text, e, err, want)
		}
	}
}
