package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
	"golang.org/x/crypto/curve25519"

	"sprouttunnel/internal/atomicfile"
)

// PeerOptions describe a new client.
type PeerOptions struct {
	Name string
	// PublicKey is that of a private key which stays on the client. When it is
	// zero, a new private key goes into the client's file.
	PublicKey PublicKey
	// Preshared gives both files a new pre-shared key.
	Preshared bool
}

// AddPeer gives a client the lowest free addresses and appends it to a relay's
// file. It first passes the client's own file to deliver, and changes nothing
// if that fails, because the relay keeps no copy of the client's private key.
func AddPeer(path string, o PeerOptions, deliver func(clientFile []byte) error) (Peer, error) {
	peer := Peer{Name: trim(o.Name), PublicKey: o.PublicKey}
	if !isPeerName(peer.Name) {
		return Peer{}, errPeerName
	}
	var privateKey Key
	if peer.PublicKey == (PublicKey{}) {
		privateKey = GenerateKey()
		peer.PublicKey = privateKey.Public()
	}
	if o.Preshared {
		peer.PresharedKey = GenerateKey()
	}
	err := editRelay(path, func(c *Config, doc document) ([]byte, error) {
		if err := checkNewPeer(c, peer); err != nil {
			return nil, err
		}
		addresses, err := freeAddresses(c)
		if err != nil {
			return nil, err
		}
		for _, p := range addresses {
			peer.Addresses = append(peer.Addresses, single(p.Addr()))
		}
		entry, client, err := renderPeer(c, peer, privateKey, addresses)
		if err != nil {
			return nil, err
		}
		data, err := doc.save(c, strings.TrimSuffix(doc.text, "\n")+"\n\n"+entry, append(slices.Clone(c.Relay.Peers), peer))
		if err != nil {
			return nil, err
		}
		if err := deliver([]byte(client)); err != nil {
			return nil, fmt.Errorf("the peer was not added, because its file could not be written: %w", err)
		}
		return data, nil
	})
	return peer, err
}

func checkNewPeer(c *Config, peer Peer) error {
	if len(c.Relay.Endpoints) == 0 {
		return fmt.Errorf(`%s: relay.endpoints: missing: list where clients reach the relay, such as ["relay.example.org:51900"]`, c.Path)
	}
	if len(c.Relay.Peers) >= maxPeers {
		return fmt.Errorf("%s has the %d peers that a relay can serve: remove one, or use another relay", c.Path, maxPeers)
	}
	if ownsKey(c.PrivateKey, c.PrivateKey.Public(), peer.PublicKey) {
		return errors.New("that is the relay's own key: use the client's public key")
	}
	// This fails for a point of low order.
	if _, err := curve25519.X25519(c.PrivateKey[:], peer.PublicKey[:]); err != nil {
		return errors.New("that is not a usable Curve25519 key: copy it again from `sprouttunnel pubkey`")
	}
	for _, other := range c.Relay.Peers {
		if fold(other.Name) == fold(peer.Name) {
			return fmt.Errorf("%s already has a peer named %s: choose another name, or run `sprouttunnel peer remove %[2]s` first", c.Path, other.Name)
		}
		if other.PublicKey == peer.PublicKey {
			return fmt.Errorf("%s: peer %s has the same key: give each client its own", c.Path, other.Name)
		}
	}
	return nil
}

// RemovePeer deletes a peer's lines from a relay's file. Lines that hold only a comment stay.
func RemovePeer(path, name string) error {
	return editRelay(path, func(c *Config, doc document) ([]byte, error) {
		others := slices.DeleteFunc(slices.Clone(c.Relay.Peers), func(p Peer) bool { return fold(p.Name) == fold(name) })
		if len(others) == len(c.Relay.Peers) {
			return nil, fmt.Errorf("%s has no peer named %s: see `sprouttunnel peer list`", path, censor(strconv.Quote(name)))
		}
		return doc.save(c, withoutTable(doc.text, toml.Key{"peers", fold(name)}), others)
	})
}

func withoutTable(text string, table toml.Key) string {
	lines := strings.SplitAfter(text, "\n")
	for _, s := range outline(tidy(text)) {
		if !startsWith(s.path(), table) {
			continue
		}
		if isHeader := s.key == ""; isHeader && s.first > 1 && trim(lines[s.first-2]) == "" {
			s.first-- // the blank line that AddPeer put before it
		}
		for i := s.first - 1; i < s.last; i++ {
			if !strings.HasPrefix(trim(lines[i]), "#") {
				lines[i] = ""
			}
		}
	}
	return strings.Join(lines, "")
}

func editRelay(path string, edit func(*Config, document) ([]byte, error)) error {
	opened := false
	err := atomicfile.Update(path, func(old io.Reader) ([]byte, error) {
		opened = true
		data, err := readAll(old)
		if err != nil {
			return nil, err
		}
		c, err := Parse(path, data)
		if err != nil {
			return nil, err
		}
		if c.Role != RoleRelay {
			return nil, fmt.Errorf("%s is a client's file, and only a relay has peers: run this on the relay", path)
		}
		doc, err := decode(data)
		if err != nil {
			return nil, err
		}
		return edit(c, doc)
	})
	if !opened {
		return withSetupRemedy(withRemedy(err))
	}
	return err
}

// save encodes edited text, after proving that it means old with the given peers and no other change.
func (d document) save(old *Config, text string, peers []Peer) ([]byte, error) {
	data, err := d.encode(text)
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s would be larger than 16 MiB: remove peers or comments first", old.Path)
	}
	want, relay := *old, *old.Relay
	want.Relay = &relay
	relay.Peers = slices.SortedFunc(slices.Values(peers), func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	if got, err := Parse(old.Path, data); err != nil || !reflect.DeepEqual(got, &want) {
		return nil, fmt.Errorf("%s: peers: this layout cannot be edited safely: give each peer its own [peers.NAME] table, in lower case", old.Path)
	}
	return data, nil
}
