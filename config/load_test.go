package config

import (
	"crypto/sha256"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

// The fixtures' keys are the hashes of these words.
func testKey(word string) Key          { return sha256.Sum256([]byte(word)) }
func testPublic(word string) PublicKey { return PublicKey(testKey(word)) }

func fixture(t testing.TB, name string) string {
	t.Helper()
	return readText(t, filepath.Join("testdata", "v1", name))
}

func readText(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func mustParse(t *testing.T, path, text string) *Config {
	t.Helper()
	c, err := Parse(path, []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func TestVersion1FilesKeepTheirMeaning(t *testing.T) {
	endpoints := []Endpoint{{"relay.example.org", 443}, {"2001:db8::1", 443}}
	for name, want := range map[string]Config{
		"relay-minimal.toml": {
			Role: RoleRelay, PrivateKey: testKey("relay"), Interface: "sprout0", LogLevel: "info",
			Addresses: prefixes("198.19.64.1/20"),
			Relay:     &Relay{ListenPort: 51900, NAT: true, DNS: true, IsolateClients: true, BlockLinkLocal: true},
		},
		"relay-no-history.toml": {
			Role: RoleRelay, PrivateKey: testKey("relay"), Interface: "sprout0", LogLevel: "info", DisableHistory: true,
			Addresses: prefixes("198.19.64.1/20"),
			Relay:     &Relay{ListenPort: 51900, NAT: true, DNS: true, IsolateClients: true, BlockLinkLocal: true},
		},
		"relay-full.toml": {
			Role: RoleRelay, PrivateKey: testKey("relay"), Interface: "vpn7", LogLevel: "warn",
			Addresses: prefixes("198.19.64.1/20", "fd12:3456:789a::1/64"),
			Metrics:   netip.MustParseAddrPort("127.0.0.1:9519"), DisableOffload: true, RemyTable: "/srv/remy.json",
			Relay: &Relay{ListenPort: 443, Endpoints: endpoints, Peers: []Peer{
				{Name: "Van.router", PublicKey: testPublic("van"), Addresses: prefixes("198.19.64.3/32", "198.19.65.0/24")},
				{Name: "laptop", PublicKey: testPublic("laptop"), PresharedKey: testKey("psk"), Addresses: prefixes("198.19.64.2/32", "fd12:3456:789a::2/128")},
			}},
		},
		"client-minimal.toml": {
			Role: RoleClient, PrivateKey: testKey("client"), Interface: "sprout0", LogLevel: "info",
			Addresses: prefixes("198.19.64.2/20", "fd12:3456:789a::2/64"),
			Client: &Client{
				RelayKey: testPublic("relaypub"), Endpoints: []Endpoint{{"192.0.2.1", 51900}},
				Routes:  prefixes("0.0.0.0/0", "::/0"),
				DNS:     []netip.Addr{netip.MustParseAddr("198.19.64.1"), netip.MustParseAddr("fd12:3456:789a::1")},
				DNSMode: "auto", Multipath: "failover", Controller: "sprout", Profile: "balanced",
			},
		},
		"client-split.toml": {
			Role: RoleClient, PrivateKey: testKey("client"), Interface: "sprout0", LogLevel: "info",
			Addresses: prefixes("198.19.64.2/20", "fd12:3456:789a::2/64"),
			Client: &Client{
				RelayKey: testPublic("relaypub"), Endpoints: []Endpoint{{"192.0.2.1", 51900}},
				Routes:  prefixes("198.51.100.0/24"),
				DNS:     []netip.Addr{netip.MustParseAddr("198.19.64.1"), netip.MustParseAddr("fd12:3456:789a::1")},
				DNSMode: "auto", DNSFallback: true, Multipath: "failover", Controller: "sprout", Profile: "balanced",
			},
		},
		"client-full.toml": {
			Role: RoleClient, PrivateKey: testKey("client"), Interface: "vpn7", LogLevel: "debug",
			Addresses: prefixes("198.19.64.2/20"), PrivateKeyFile: "testdata/v1/private.key",
			Metrics: netip.MustParseAddrPort("[::1]:9000"), DisableOffload: true, RemyTable: "testdata/v1/remy.json",
			Client: &Client{
				RelayKey: testPublic("relaypub"), PresharedKey: testKey("psk"), Endpoints: endpoints,
				Routes:  prefixes("198.51.100.0/24", "2001:db8:1::/48", "203.0.113.7/32"),
				DNSMode: "file", Multipath: "failover", KillSwitch: true, Controller: "copa", Profile: "latency",
				Confidence: 0.75, DelayBudget: 40 * time.Millisecond, Delta: 2, Keepalive: 15 * time.Second, Rekey: 90 * time.Second,
			},
		},
	} {
		want.Path = "testdata/v1/" + name
		got, err := Load(want.Path)
		if err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(*got, want) {
			t.Errorf("got %+v %+v %+v\nwant %+v %+v %+v", *got, got.Relay, got.Client, want, want.Relay, want.Client)
		}
	}
}

// A later release may add a keyword or widen a range, but not the reverse.
func TestVersion1KeywordsAndRangesStillLoad(t *testing.T) {
	file := fixture(t, "client-full.toml")
	for setting, values := range map[string]string{
		"log_level":    `"debug" "info" "warn" "error"`,
		"dns_mode":     `"auto" "resolved" "resolvconf" "file" "redirect"`,
		"profile":      `"latency" "balanced" "throughput"`,
		"controller":   `"sprout" "sprout-classic" "sprout-ewma" "copa" "rocinante" "remy"`,
		"confidence":   `0.01 0.99`,
		"delay_budget": `"1ms" "1s"`,
		"delta":        `0.01 10`,
		"keepalive":    `"1s" "10m"`,
		"rekey":        `"250ms" "1h"`,
	} {
		old := regexp.MustCompile("\n" + setting + " = .*").FindString(file)
		for value := range strings.FieldsSeq(values) {
			mustParse(t, "testdata/v1/c.toml", strings.Replace(file, old, "\n"+setting+" = "+value, 1))
		}
	}
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func inUTF16(order unicode.Endianness, mark unicode.BOMPolicy) func(string) string {
	return func(text string) string {
		encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		return encoded
	}
}

// savings are ways to store the same text, which an edit must also keep.
var savings = map[string]func(string) string{
	"clean":           replacing(),
	"BOM":             func(text string) string { return "\ufeff" + text },
	"CRLF":            replacing("\n", "\r\n"),
	"CR":              replacing("\n", "\r"),
	"legacy comments": replacing("# ", "# \x93caf\xe9\x94 \x95\x5c \""),
	"UTF-16LE":        inUTF16(unicode.LittleEndian, unicode.UseBOM),
	"UTF-16BE":        inUTF16(unicode.BigEndian, unicode.UseBOM),
	"UTF-16, no mark": inUTF16(unicode.LittleEndian, unicode.IgnoreBOM),
}

func TestUntidyFilesReadTheSame(t *testing.T) {
	changes := map[string]func(string) string{
		"capital names": func(text string) string {
			return regexp.MustCompile(`(?m)^(\w+ =|\[(relay|client|peers))`).ReplaceAllStringFunc(text, strings.ToUpper)
		},
		"capital values": replacing(`"relay"`, `"Relay"`, `"client"`, `"CLIENT"`, "copa", "Copa", "latency", "LATENCY",
			"true", "True", "false", "FALSE", "40ms", "40MS", "example.org", "Example.ORG", "789a", "789A", "warn", "Warn"),
		"spaces in quotes": func(text string) string {
			return regexp.MustCompile(`([ \[])"([^"]*)"`).ReplaceAllString(text, "$1\" $2\t\"")
		},
		"no-break spaces":    replacing(" = ", "\u00a0=\u00a0", "40ms", "40\u00a0ms"),
		"indented":           replacing("\n", "  \n\t"),
		"single quotes":      replacing(`"`, "'"),
		"mixed line endings": replacing("\n\n", "\r\n\n"),
		"no last newline":    strings.TrimSpace,
		"no version":         replacing("version = 1\n", ""),
	}
	for _, file := range []string{"relay-full.toml", "client-full.toml"} {
		path, clean := "testdata/v1/"+file, fixture(t, file)
		want := mustParse(t, path, clean)
		for _, group := range []map[string]func(string) string{savings, changes} {
			for name, change := range group {
				if got, err := Parse(path, []byte(change(clean))); err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("%s, %s: reads differently; error %v", file, name, err)
				}
			}
		}
	}
}

func TestExamplesLoadAndShowEverySetting(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "private.key"), []byte(GenerateKey().Reveal()), 0o600); err != nil {
		t.Fatal(err)
	}
	manual := readText(t, "../docs/reference/configuration.md")
	for role, own := range map[Role][]section{RoleRelay: {relaySection, peerSection}, RoleClient: {clientSection, linkSection}} {
		path, text := filepath.Join(dir, "example.toml"), readText(t, "../deploy/systemd/"+string(role)+".example.toml")
		if c := mustParse(t, path, text); c.Role != role {
			t.Errorf("the %s example has role %s", role, c.Role)
		}
		text = uncomment(text)
		mustParse(t, path, text)
		for _, s := range append(own, topSection) {
			for _, name := range s.names {
				if !slices.Contains([]string{"private_key", "relay", "peers", "client", "links"}, name) && !strings.Contains(text, "\n"+name+" = ") {
					t.Errorf("the %s example lacks %s", role, name)
				}
				if !strings.Contains(manual, "`"+name) && !strings.Contains(manual, "`["+name) {
					t.Errorf("the manual lacks %s", name)
				}
			}
		}
	}
}

func uncomment(text string) string {
	return regexp.MustCompile(`(?m)^#([\w[])`).ReplaceAllString(text, "$1")
}

func TestWithTuning(t *testing.T) {
	file := mustParse(t, "testdata/v1/c.toml", fixture(t, "client-full.toml"))
	tuned, err := file.WithTuning(" Sprout-Classic", "")
	if err != nil {
		t.Fatal(err)
	}
	if tuned.Client.Controller != "sprout-classic" || tuned.Client.Profile != "latency" || file.Client.Controller != "copa" {
		t.Errorf("tuned %+v from %+v", tuned.Client, file.Client)
	}
	for _, bad := range [][2]string{{"cubic", ""}, {"fixed-window", ""}, {"", "fast"}} {
		if _, err := file.WithTuning(bad[0], bad[1]); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"relay-minimal.toml", "relay-full.toml", "client-minimal.toml", "client-full.toml"} {
		f.Add([]byte(fixture(f, name)))
		f.Add([]byte(savings["UTF-16LE"](fixture(f, name))))
	}
	f.Add([]byte(fixture(f, "relay-minimal.toml") + "peers.a = {public_key = '''\n" + testKey("a").Reveal() + "''', addresses = [\"\"\"198.19.64.2\"\"\"]}\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if strings.Contains(strings.ToLower(string(data)), "/dev") {
			t.Skip("private_key_file could name a device that blocks")
		}
		c, err := Parse("testdata/v1/fuzz.toml", data)
		if err != nil {
			for _, word := range []string{"relay", "client", "psk"} {
				assertNoSecret(t, err.Error(), testKey(word), 30)
			}
			return
		}
		if c.PrivateKey.IsZero() || len(c.Addresses) == 0 || (c.Relay == nil) == (c.Client == nil) {
			t.Fatalf("accepted %+v", c)
		}
		if c.Client != nil && (len(c.Client.Endpoints) == 0 || c.Client.RelayKey == PublicKey{}) {
			t.Fatalf("accepted %+v", c.Client)
		}
		if c.Relay == nil {
			return
		}
		all := claims(c.Addresses, c.Relay.Peers)
		for i, a := range all {
			if slices.ContainsFunc(all[:i], func(b claim) bool { return a.Overlaps(b.Prefix) }) {
				t.Fatalf("accepted an overlap with %v", a)
			}
		}
		doc, _ := decode(data)
		for _, peer := range c.Relay.Peers {
			rest, _ := doc.encode(withoutTable(doc.text, []string{"peers", fold(peer.Name)}))
			if after, err := Parse(c.Path, rest); err != nil || len(after.Relay.Peers) < len(c.Relay.Peers)-1 {
				t.Fatalf("removing %s harmed the rest: %v", peer.Name, err)
			}
		}
	})
}
