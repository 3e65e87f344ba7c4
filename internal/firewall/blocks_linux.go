// Package firewall reads other programs' rules, of nftables and iptables-legacy,
// and works out what they would drop of the tunnel's traffic, and how to mend that.
//
// It sends no packet and changes nothing. Its functions are safe for concurrent use.
package firewall

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

// The ports of a probe that stands for any program's connection.
const probeSourcePort, probeServerPort = 40000, 443

// A Block is traffic of the tunnel's that another firewall drops. An accept in
// our own table cannot overrule it.
type Block struct {
	What, Fix string
	// Commands let that traffic through, and no more. Fix spells them out.
	Commands []Command
	// Lasting means that the commands outlive a reboot.
	Lasting bool
	// Sure is false if the traffic may pass after all, or clients can do without it.
	Sure bool
	// OfPort marks a block of the tunnel's own datagrams.
	OfPort bool
}

// A need is traffic that must pass, and the words for it.
type need struct {
	what     string
	probes   []probe
	allow    func(refusal) []Command
	optional bool
	ofPort   bool
}

// A Relay is what the firewalls must let through.
type Relay struct {
	Interface string
	Addresses []netip.Prefix
	// TCPPort and DNSPort may be zero.
	ListenPort, TCPPort, DNSPort uint16
}

// RelayBlocks finds what other firewalls would drop of a relay's traffic, whether
// or not it is running. public lists addresses at which clients reach it, if known.
func RelayBlocks(o Relay, public ...netip.Addr) ([]Block, error) {
	host, _ := netmon.Read(netmon.Query{Tunnel: o.Interface, Destinations: inet.Strangers}) // Stand-ins will do for what is missing.
	tunnel := findInterface(o.Interface)
	var needs []need
	entrances := findEntrances(host, public)
	for _, e := range entrances {
		open := func(transport string, protocol byte, port uint16) need {
			return need{
				what:     fmt.Sprint(strings.ToUpper(transport), " port ", port),
				probes:   []probe{{in: e.link, protocol: protocol, from: netip.AddrPortFrom(e.stranger, probeSourcePort), to: netip.AddrPortFrom(e.own, port)}},
				allow:    func(r refusal) []Command { return r.allowPort(transport, port) },
				optional: e.own.Is6() && entrances[0].own.Is4(), ofPort: true,
			}
		}
		needs = append(needs, open("udp", unix.IPPROTO_UDP, o.ListenPort))
		if o.TCPPort != 0 {
			needs = append(needs, open("tcp", unix.IPPROTO_TCP, o.TCPPort))
		}
	}
	_, has4 := inet.Like(o.Addresses, netip.IPv4Unspecified())
	for _, subnet := range o.Addresses {
		own := subnet.Addr()
		client := netip.AddrPortFrom(own.Next(), probeSourcePort)
		if o.DNSPort != 0 {
			needs = append(needs, need{
				what:     "the clients' DNS queries",
				probes:   overBothTransports(probe{in: tunnel, from: client, to: netip.AddrPortFrom(own, o.DNSPort), redirected: true}),
				allow:    func(r refusal) []Command { return r.allowDNS(o.Interface, o.DNSPort) },
				optional: own.Is6() && has4,
			})
		}
		if u, ok := findInternetLink(host, own); ok {
			needs = append(needs, need{
				what:   "the packets that clients send through this relay",
				probes: overBothTransports(probe{in: tunnel, out: u.link, from: client, to: netip.AddrPortFrom(u.stranger, probeServerPort)}),
				allow:  func(r refusal) []Command { return r.allowForwarding(o.Interface, o.Addresses) },
			})
		}
	}
	return findBlocks(needs)
}

// OutputBlocks finds other firewalls, such as another VPN's kill switch, that
// would drop a client's traffic on its way into the tunnel or to the relay's port.
func OutputBlocks(tunnel string, port uint16) ([]Block, error) {
	host, _ := netmon.Read(netmon.Query{Tunnel: tunnel, Destinations: inet.Strangers}) // Stand-ins will do for what is missing.
	u := findEntrances(host, nil)[0]
	from := netip.AddrPortFrom(u.own, probeSourcePort)
	return findBlocks([]need{{
		what: "this host's outgoing traffic",
		probes: append(overBothTransports(probe{out: findInterface(tunnel), from: from, to: netip.AddrPortFrom(u.stranger, probeServerPort)}),
			probe{out: u.link, protocol: unix.IPPROTO_UDP, from: from, to: netip.AddrPortFrom(u.stranger, port), mark: netmon.Mark}),
		allow:    func(r refusal) []Command { return r.allowOutput(tunnel, port) },
		optional: true, // The probes only stand in for the real addresses.
	}})
}

func overBothTransports(p probe) []probe {
	probes := []probe{p, p}
	probes[0].protocol, probes[1].protocol = unix.IPPROTO_UDP, unix.IPPROTO_TCP
	return probes
}

func findBlocks(needs []need) (blocks []Block, err error) {
	tables, err := readForeignTables()
	for _, n := range needs {
		for _, p := range n.probes {
			for _, r := range append(trace(tables, p), trace(tables, p.answer())...) {
				blocks = addBlock(blocks, n.block(r))
			}
		}
	}
	return blocks, err
}

func (n need) block(r refusal) Block {
	b := Block{Sure: r.sure && !n.optional, OfPort: n.ofPort}
	verb, what, allow := " may drop ", n.what, n.allow
	if b.Sure {
		verb = " drops "
	}
	if r.probe.reply {
		what, allow = "the replies to "+what, refusal.allowReplies
	}
	b.What = r.owner() + verb + what
	if *r.hook != r.probe.hook() {
		b.Fix = fmt.Sprintf("narrow the rule that does so, in chain %s of table %s", r.name, r.table)
		return b
	}
	b.Commands = allow(r)
	b.Lasting = b.Commands[0][0] == "ufw" || b.Commands[0][0] == "firewall-cmd"
	var lines []string
	for _, c := range b.Commands {
		lines = append(lines, c.String())
	}
	b.Fix = strings.Join(lines, "; ")
	return b
}

// addBlock keeps one block for each remedy, and prefers a sure one.
func addBlock(blocks []Block, b Block) []Block {
	i := slices.IndexFunc(blocks, func(known Block) bool { return known.Fix == b.Fix })
	if i < 0 {
		return append(blocks, b)
	}
	if b.Sure && !blocks[i].Sure {
		blocks[i] = b
	}
	return blocks
}

// findInterface gives an interface that does not exist yet an index that no rule names.
func findInterface(name string) net.Interface {
	if link, err := net.InterfaceByName(name); err == nil {
		return *link
	}
	return net.Interface{Name: name, Index: math.MaxInt32}
}
