package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
)

// maxPeers is what the protocol's key ids allow.
const maxPeers = 1 << 16

// A name goes into logs, metric labels and shell commands, so it has no spaces or quotes.
var peerName = regexp.MustCompile(`^[\pL\pN][\pL\pN\pM_.@-]*$`)

// A count inside the expression would add milliseconds to every start.
func isPeerName(name string) bool {
	return utf8.RuneCountInString(name) <= 40 && peerName.MatchString(name)
}

var errPeerName = errors.New("a peer's name has up to 40 letters, digits and _ . @ -, and starts with a letter or digit")

func readRelay(top table, c *Config) *Relay {
	t := top.table("relay", relaySection)
	relay := &Relay{
		ListenPort:       t.port("listen_port", DefaultPort),
		Endpoints:        list(t, "endpoints", ParseEndpoint),
		NAT:              t.boolean("nat", true),
		DNS:              t.boolean("dns", true),
		IsolateClients:   t.boolean("isolate_clients", true),
		BlockLinkLocal:   t.boolean("block_link_local", true),
		RefuseRecordings: !t.boolean("recordings", true),
		Peers:            readPeers(top),
	}
	relay.readTCP(t)
	// Comparing settings that are themselves wrong would only add noise.
	if r := top.reader; len(r.problems) == 0 {
		checkPeerKeys(r, c.PrivateKey, relay.Peers)
		checkPeerAddresses(r, c.Addresses, relay.Peers)
	}
	return relay
}

func readPeers(top table) []Peer {
	values, _ := get[map[string]any](top, "peers", "each peer's settings "+peerSection.place)
	if len(values) > maxPeers {
		top.fail("peers", "%d peers are too many: a relay serves %d, so move some to another", len(values), maxPeers)
		return nil
	}
	tables := top.reader.newTable(top.keyOf("peers"), values)
	var peers []Peer
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !isPeerName(name) {
			tables.fail(name, "%v", errPeerName)
			continue
		}
		settings, ok := values[name].(map[string]any)
		if !ok {
			tables.fail(name, "found %s: write each peer's settings %s", describe(values[name]), peerSection.place)
			continue
		}
		t := top.reader.newTable(tables.keyOf(name), settings)
		t.only(peerSection)
		t.require("public_key", "add the key that `sprouttunnel check` prints on that client")
		t.requireItems("addresses", `list that client's tunnel addresses, such as ["198.19.64.2"]`)
		peers = append(peers, Peer{
			Name:         name,
			PublicKey:    one(t, "public_key", ParsePublicKey),
			PresharedKey: one(t, "preshared_key", ParseKey),
			Addresses:    list(t, "addresses", parseRange),
		})
	}
	return peers
}

func checkPeerKeys(r *reader, private Key, peers []Peer) {
	public := private.Public()
	owners := make(map[PublicKey]string, len(peers))
	for _, peer := range peers {
		key := toml.Key{"peers", peer.Name, "public_key"}
		if owner, taken := owners[peer.PublicKey]; taken {
			r.fail(key, "peer %s has the same key: give each client its own", owner)
		} else if ownsKey(private, public, peer.PublicKey) {
			r.fail(key, "this is the relay's own key: use the client's public key")
		}
		owners[peer.PublicKey] = peer.Name
	}
}

// A claim is a range of tunnel addresses and its peer, which is empty for the relay.
type claim struct {
	netip.Prefix
	peer string
}

// claims lists the addresses in use, in order, with each range before those inside it.
func claims(own []netip.Prefix, peers []Peer) []claim {
	var all []claim
	for _, p := range own {
		all = append(all, claim{Prefix: single(p.Addr())})
	}
	for _, peer := range peers {
		for _, p := range peer.Addresses {
			all = append(all, claim{p, peer.Name})
		}
	}
	slices.SortStableFunc(all, func(a, b claim) int {
		return cmp.Or(a.Addr().Compare(b.Addr()), cmp.Compare(a.Bits(), b.Bits()))
	})
	return all
}

func checkPeerAddresses(r *reader, own []netip.Prefix, peers []Peer) {
	fail := func(c claim, format string, args ...any) {
		r.fail(toml.Key{"peers", c.peer, "addresses"}, format, args...)
	}
	var previous claim
	for _, c := range claims(own, peers) {
		inside := slices.ContainsFunc(own, func(subnet netip.Prefix) bool {
			return isHost(subnet, c.Addr()) && c.Bits() > subnet.Bits()
		})
		switch {
		case !inside:
			fail(c, "%v is not among the hosts of the relay's subnets %v: use an address that is", c.Prefix, own)
		case !previous.Overlaps(c.Prefix):
			previous = c
		case c.peer == "":
			fail(previous, "%v overlaps the relay's own address: use a free one", previous.Prefix)
		case previous.peer == "":
			fail(c, "%v overlaps the relay's own address: use a free one", c.Prefix)
		default:
			fail(c, "%v overlaps %v of peer %s: use a free address", c.Prefix, previous.Prefix, previous.peer)
		}
	}
}

// freeAddresses finds the lowest unclaimed address in each of a relay's
// subnets, and gives each the subnet's length.
func freeAddresses(c *Config) ([]netip.Prefix, error) {
	taken := claims(c.Addresses, c.Relay.Peers)
	var free []netip.Prefix
	for _, subnet := range c.Addresses {
		addr := firstHost(subnet)
		for _, claim := range taken {
			if claim.Contains(addr) {
				addr = lastAddr(claim.Prefix).Next()
			}
		}
		if !isHost(subnet, addr) {
			return nil, fmt.Errorf("%s: addresses: the subnet %v is full: remove a peer, or widen the subnet", c.Path, subnet.Masked())
		}
		free = append(free, netip.PrefixFrom(addr, subnet.Bits()))
	}
	return free, nil
}
