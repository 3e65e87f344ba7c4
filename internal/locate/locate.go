// Package locate turns a relay's endpoints into addresses worth trying.
//
// Lookups go straight to the network's own resolvers, because the host's
// resolver is behind the tunnel that they are meant to bring up. Nothing here is
// trusted: a wrong address only costs a handshake that nobody answers.
//
// A Locator is safe for concurrent use.
package locate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
)

const (
	// lookupTimeout ends a lookup before the 5 s after which a resolver library
	// would resend: the caller's next attempt does that.
	lookupTimeout = 3 * time.Second
	// stragglerWait is how long other questions get once one has been answered.
	stragglerWait = 500 * time.Millisecond
	// maxAnswers bounds the addresses kept for one name in each family.
	maxAnswers = 4
)

// Options describe a Locator.
type Options struct {
	// Endpoints are HOST:PORT, in order of preference.
	Endpoints []string
	// StateDir keeps the last address that worked. With "", nothing is kept.
	StateDir string
	// Resolvers returns the present networks' DNS servers, each with its link.
	Resolvers func() []netmon.Resolver
}

// A Locator finds the addresses of one list of endpoints.
type Locator struct {
	options Options
	// Tests replace these three.
	dial          func(ctx context.Context, link netmon.Link, network string, to netip.AddrPort) (net.Conn, error)
	routable      func(netip.Addr) bool
	stragglerWait time.Duration

	mu        sync.Mutex
	endpoints []endpoint
	nat64     []netip.Prefix
	last      memory
}

type endpoint struct {
	text string
	// name is "" if the host is a literal address.
	name      string
	port      uint16
	addresses []netip.Addr
}

// New loads what an earlier run remembered. It ignores a malformed endpoint.
func New(o Options) *Locator {
	l := &Locator{options: o, dial: outside.Dial, routable: netmon.HasRoute, stragglerWait: stragglerWait}
	saved := loadMemory(o.StateDir)
	for _, text := range o.Endpoints {
		host, portText, _ := net.SplitHostPort(text)
		port, err := strconv.ParseUint(portText, 10, 16)
		if err != nil {
			continue
		}
		e := endpoint{text: text, name: host, port: uint16(port)}
		if saved.Endpoint == text {
			l.last, e.addresses = saved, saved.Answers
		}
		if addr, err := netip.ParseAddr(host); err == nil {
			e.name, e.addresses = "", []netip.Addr{addr.Unmap()}
		}
		l.endpoints = append(l.endpoints, e)
	}
	return l
}

// Known returns at once what can be tried without a lookup, beginning with the
// last address that worked. Addresses that have no route come last.
func (l *Locator) Known() []netip.AddrPort {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.arrange(append([]netip.AddrPort{l.last.Address}, l.candidates()...))
}

// Lookup asks the network and returns addresses in order of preference, those
// without a route last. A name that cannot be looked up keeps its earlier
// addresses, so Lookup fails only if there is nothing at all to try.
func (l *Locator) Lookup(ctx context.Context) ([]netip.AddrPort, error) {
	var servers []netmon.Resolver
	if l.options.Resolvers != nil {
		servers = l.options.Resolvers()
	}
	answers := l.askAll(ctx, servers, l.questions())

	l.mu.Lock()
	defer l.mu.Unlock()
	l.nat64 = nat64Prefixes(answers[nat64Question])
	for i, e := range l.endpoints {
		if found := interleave(answers[question{e.name, "ip6"}], answers[question{e.name, "ip4"}]); len(found) > 0 {
			l.endpoints[i].addresses = found
		}
	}
	// The remembered address stays, in case a captive portal gave the answers.
	if found := l.arrange(append(l.candidates(), l.last.Address)); len(found) > 0 {
		return found, nil
	}
	if len(servers) == 0 {
		return nil, errors.New("cannot look up the relay: the network has no DNS server yet")
	}
	var asked []netip.Addr
	for _, s := range servers {
		asked = append(asked, s.Addr)
	}
	return nil, fmt.Errorf("cannot look up the relay: no address for %v from the DNS servers %v", l.options.Endpoints, asked)
}

// Documentation addresses stand for "anywhere" when asking for a route.
var (
	anywhere4 = netip.MustParseAddr("192.0.2.1")
	anywhere6 = netip.MustParseAddr("2001:db8::1")
)

func (l *Locator) questions() (questions []question) {
	l.mu.Lock()
	defer l.mu.Unlock()
	mayBeIPv4 := false
	for _, e := range l.endpoints {
		mayBeIPv4 = mayBeIPv4 || e.name != "" || e.addresses[0].Is4()
		if e.name != "" && !slices.Contains(questions, question{e.name, "ip4"}) {
			questions = append(questions, question{e.name, "ip4"}, question{e.name, "ip6"})
		}
	}
	// An IPv4 route proves little: a hotspot may offer one that leads nowhere.
	if mayBeIPv4 && (l.routable(anywhere6) || !l.routable(anywhere4)) {
		questions = append(questions, nat64Question)
	}
	return questions
}

func (l *Locator) candidates() (all []netip.AddrPort) {
	for _, e := range l.endpoints {
		all = append(all, l.candidatesOf(e)...)
	}
	return all
}

// candidatesOf lists an endpoint's own addresses, then their NAT64 forms.
func (l *Locator) candidatesOf(e endpoint) []netip.AddrPort {
	var own, translated []netip.AddrPort
	for _, addr := range e.addresses {
		own = append(own, netip.AddrPortFrom(addr, e.port))
		if !addr.Is4() {
			continue
		}
		prefixes := l.nat64
		if len(prefixes) == 0 && !l.routable(addr) && l.routable(embed(wellKnownPrefix, addr)) {
			prefixes = []netip.Prefix{wellKnownPrefix} // The network may translate without DNS64.
		}
		for _, prefix := range prefixes {
			translated = append(translated, netip.AddrPortFrom(embed(prefix, addr), e.port))
		}
	}
	return append(own, translated...)
}

// arrange drops repeats and moves what has no route to the end.
func (l *Locator) arrange(candidates []netip.AddrPort) []netip.AddrPort {
	var reachable, rest []netip.AddrPort
	for i, c := range candidates {
		switch {
		case !c.IsValid() || slices.Contains(candidates[:i], c):
		case l.routable(c.Addr()):
			reachable = append(reachable, c)
		default:
			rest = append(rest, c)
		}
	}
	return append(reachable, rest...)
}

// interleave alternates the families, as RFC 8305 section 4 has it.
func interleave(first, second []netip.Addr) (both []netip.Addr) {
	for i := range max(len(first), len(second)) {
		if i < len(first) {
			both = append(both, first[i])
		}
		if i < len(second) {
			both = append(both, second[i])
		}
	}
	return both
}
