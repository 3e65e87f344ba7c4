package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"sprouttunnel/internal/session"
)

func saved(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "relay.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func newRelay(t *testing.T, subnets ...string) *Config {
	t.Helper()
	c, err := CreateRelay(filepath.Join(t.TempDir(), "etc", "relay.toml"), RelayOptions{Endpoints: []Endpoint{{"192.0.2.1", 443}}, Subnets: prefixes(subnets...)})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func discard([]byte) error { return nil }

func add(t *testing.T, path string, o PeerOptions) (peer Peer, clientFile string) {
	t.Helper()
	peer, err := AddPeer(path, o, func(data []byte) error {
		clientFile = string(data)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return peer, clientFile
}

func TestGeneratedFilesMatchEachOther(t *testing.T) {
	path := newRelay(t).Path
	_, text := add(t, path, PeerOptions{Name: "josé.laptop", Preshared: true})
	relay, client := mustParse(t, path, readText(t, path)), mustParse(t, "c.toml", text)
	peer := relay.Relay.Peers[0]
	switch {
	case peer.Name != "josé.laptop" || relay.Relay.ListenPort != 443 || !slices.Equal(client.Client.Endpoints, relay.Relay.Endpoints):
		t.Errorf("got %+v", relay.Relay)
	case peer.PublicKey != client.PrivateKey.Public() || client.Client.RelayKey != relay.PrivateKey.Public():
		t.Error("the public keys do not match")
	case peer.PresharedKey.IsZero() || peer.PresharedKey != client.Client.PresharedKey:
		t.Error("the pre-shared keys do not match")
	case strings.Contains(readText(t, path), client.PrivateKey.Reveal()) || strings.Contains(text, relay.PrivateKey.Reveal()):
		t.Error("one end has the other's private key")
	}
	for family := range 2 {
		if peer.Addresses[family] != single(client.Addresses[family].Addr()) || client.Client.DNS[family] != relay.Addresses[family].Addr() {
			t.Errorf("relay %v, peer %v, client %v, DNS %v", relay.Addresses, peer.Addresses, client.Addresses, client.Client.DNS)
		}
	}
	if ula := relay.Addresses[1]; !ula.Addr().IsPrivate() || ula == newRelay(t).Addresses[1] {
		t.Errorf("%v is not a random ULA", ula)
	}
	mustParse(t, path, uncomment(readText(t, path)))
	mustParse(t, "c.toml", uncomment(text))
}

func TestCreateRelayKeepsAnExistingFile(t *testing.T) {
	path := saved(t, "precious")
	_, err := CreateRelay(path, RelayOptions{Endpoints: []Endpoint{{"192.0.2.1", 443}}})
	if !errors.Is(err, fs.ErrExist) || readText(t, path) != "precious" {
		t.Errorf("got %v", err)
	}
}

func TestAddThenRemoveRestoresEveryByte(t *testing.T) {
	for name, save := range savings {
		before := save(fixture(t, "relay-full.toml") + "# the last word\n")
		path := saved(t, before)
		peer, client := add(t, path, PeerOptions{Name: "new"})
		if peer.Addresses[0].Addr() != netip.MustParseAddr("198.19.64.4") || len(mustParse(t, "c.toml", client).Client.DNS) != 0 {
			t.Errorf("%s: got %v and\n%s", name, peer.Addresses, client)
		}
		if !strings.HasPrefix(readText(t, path), before) {
			t.Errorf("%s: adding changed earlier bytes", name)
		}
		if err := RemovePeer(path, "NEW"); err != nil || readText(t, path) != before {
			t.Errorf("%s: got %q, %v", name, readText(t, path), err)
		}
	}
}

func TestRemovePeerInOtherLayouts(t *testing.T) {
	head := fixture(t, "relay-minimal.toml")
	fill := replacing("KEY", fmt.Sprintf("public_key = %q", testPublic("a")), "OWN", `addresses = ["198.19.64.2"]`)
	for before, after := range map[string]string{
		"# above\n[ Peers . 'a' ] # [x]\n# inside\nKEY\naddresses = [\n# ]\n'198.19.64.2']\n# below\n[relay]\n": "# above\n# inside\n# ]\n# below\n[relay]\n",
		"[peers]\na = {KEY, OWN}\n":                               "[peers]\n",
		"peers.a.KEY\noffload = true\npeers.a.OWN":                "offload = true\n",
		"remy_table = '''\n[peers.a]\n'''\n[peers.a]\nKEY\nOWN\n": "remy_table = '''\n[peers.a]\n'''\n",
	} {
		path := saved(t, head+fill(before))
		if err := RemovePeer(path, "a"); err != nil || readText(t, path) != head+after {
			t.Errorf("%q: got %q, %v", before, readText(t, path), err)
		}
	}
	inline := head + fill("peers = {a = {KEY, OWN}}\n")
	if path := saved(t, inline); RemovePeer(path, "a") == nil || readText(t, path) != inline {
		t.Error("a layout that cannot be edited must be refused and kept")
	}
}

func TestRefusedAddChangesNothing(t *testing.T) {
	before := fixture(t, "relay-full.toml")
	path := saved(t, before)
	for want, o := range map[string]PeerOptions{
		"already has a peer named laptop": {Name: "LAPTOP"},
		"has the same key":                {Name: "x", PublicKey: testPublic("van")},
		"the relay's own key":             {Name: "x", PublicKey: testKey("relay").Public()},
		"not a usable":                    {Name: "x", PublicKey: PublicKey{1}},
		"a peer's name":                   {Name: "x]\nrole = 1"},
		"disk full":                       {Name: "x"},
	} {
		_, err := AddPeer(path, o, func([]byte) error { return errors.New("disk full") })
		if err == nil || !strings.Contains(err.Error(), want) || readText(t, path) != before {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAddressesAreReusedAndRunOut(t *testing.T) {
	path := newRelay(t, "192.0.2.0/29").Path
	for i := range 5 {
		add(t, path, PeerOptions{Name: fmt.Sprint(i)})
	}
	if _, err := AddPeer(path, PeerOptions{Name: "extra"}, discard); err == nil || !strings.Contains(err.Error(), "is full") {
		t.Errorf("got %v", err)
	}
	if err := RemovePeer(path, "2"); err != nil {
		t.Fatal(err)
	}
	if peer, _ := add(t, path, PeerOptions{Name: "extra"}); !slices.Equal(peer.Addresses, prefixes("192.0.2.4/32")) {
		t.Errorf("got %v", peer.Addresses)
	}
}

func TestSimultaneousAddsAllLand(t *testing.T) {
	const adds = 16
	path := newRelay(t).Path
	var group sync.WaitGroup
	for i := range adds {
		group.Go(func() {
			if _, err := AddPeer(path, PeerOptions{Name: fmt.Sprint(i)}, discard); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if peers := mustParse(t, path, readText(t, path)).Relay.Peers; len(peers) != adds {
		t.Errorf("%d of %d peers landed", len(peers), adds)
	}
}

// crowded returns a relay's file with the given number of peers.
func crowded(t testing.TB, peers int) string {
	var text strings.Builder
	text.WriteString(fixture(t, "relay-minimal.toml") + "relay.endpoints = ['192.0.2.1']\n")
	addr := firstHost(defaultSubnet)
	for i := range peers {
		addr = addr.Next()
		fmt.Fprintf(&text, "[peers.p%d]\npublic_key = %q\naddresses = [%q]\n", i, testPublic(fmt.Sprint(i)), addr)
	}
	return text.String()
}

func TestDefaultSubnetHolds4093Clients(t *testing.T) {
	if peer, _ := add(t, saved(t, crowded(t, 4092)), PeerOptions{Name: "last"}); !slices.Equal(peer.Addresses, prefixes("198.19.79.254/32")) {
		t.Errorf("got %v", peer.Addresses)
	}
}

func TestTheFileHoldsAsManyPeersAsARelayServes(t *testing.T) {
	c := newRelay(t)
	longest := Peer{
		Name: strings.Repeat("a.", 20), PublicKey: testPublic("a"), PresharedKey: testKey("b"),
		Addresses: prefixes("198.119.255.254/32", "fd12:3456:789a:bcde::1:ffff/128"),
	}
	entry, _, err := renderPeer(c, longest, Key{}, nil)
	if size := len(readText(t, c.Path)) + maxPeers*len("\n"+entry); err != nil || size > maxFileSize || maxPeers != session.MaxPeers {
		t.Errorf("%d peers take %d bytes, and a relay serves %d: %v", maxPeers, size, session.MaxPeers, err)
	}
	c.Relay.Peers = make([]Peer, maxPeers)
	if err := checkNewPeer(c, longest); err == nil || !strings.Contains(err.Error(), "65536 peers") {
		t.Errorf("one more gives %v", err)
	}
}

func BenchmarkParse(b *testing.B) {
	for _, peers := range []int{100, 1000} {
		data := []byte(crowded(b, peers))
		b.Run(fmt.Sprint(peers, "peers"), func(b *testing.B) {
			for b.Loop() {
				if _, err := Parse("x.toml", data); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
