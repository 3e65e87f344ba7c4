package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"sprouttunnel/internal/dnsproxy"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
)

const (
	// A server gets queryTries queries, queryTimeout apart, to answer one.
	queryTries   = 3
	queryTimeout = time.Second
	// maxServers bounds the wait; the C library would ask no more.
	maxServers = 3
	// lookupTimeout lets a second server answer after the usual 5 s for the first.
	lookupTimeout = 8 * time.Second
	// opcodeStatus is one that the relay's forwarder refuses without asking upstream.
	opcodeLookup, opcodeStatus dnsmessage.OpCode = 0, 2
)

var (
	errCannotResolve = errors.New("answers but cannot resolve names")
	errRefusedHere   = errors.New("cannot be asked, because a rule on this host refuses the query")
	errNoAnswer      = errors.New("does not answer")
)

func (e *exam) checkClientDNS(ctx context.Context) []finding {
	var found []finding
	servers := e.config.Client.DNS
	if advice := hostnet.SplitDNSAdvice(e.config); advice.What != "" {
		found = append(found, finding{warning, advice.What, advice.Fix})
	}
	if len(servers) == 0 {
		found = append(found, finding{warning, "dns is empty, so lookups may bypass the tunnel", "remove the dns line from " + e.config.Path + " to use the relay's resolver"})
	}
	if !e.clientRuns() {
		return append(found, finding{level: skipped, what: fmt.Sprintf("needs the tunnel; this host suits dns_mode %q", hostnet.DetectDNSMode())})
	}
	if len(servers) > 0 && e.daemon.DNS == "" {
		return fail("the daemon was started without DNS settings", "systemctl restart sprouttunnel")
	}
	if e.audit != nil {
		found = append(found, findings(fault, e.audit.DNSLeaks(hostplan.DNSMode(e.daemon.DNS)))...)
	}
	if !e.relayAnswers || e.tunnelDead {
		return append(found, finding{level: skipped, what: "needs the relay"})
	}
	server, err := firstWorking(ctx, servers)
	if err != nil {
		return append(found, e.explainDeadServer(ctx, servers[0], err)...)
	}
	if err := resolveAsPrograms(ctx); err != nil {
		return append(found, fail(fmt.Sprintf("programs cannot resolve names with %v from /etc/resolv.conf: %v", netmon.SystemResolvers(), err),
			"start or mend that resolver, or let the daemon write the file: `sprouttunnel status` says if it cannot")...)
	}
	if len(found) > 0 {
		return found
	}
	return ok("%s answers through the tunnel (%s), and programs resolve names", server, e.daemon.DNS)
}

// explainDeadServer tells the relay's resolver, its setting and its firewall apart.
func (e *exam) explainDeadServer(ctx context.Context, server netip.Addr, err error) []finding {
	const turnOn = "set dns = true on the relay, or name another server with dns in "
	refused := errors.Is(err, syscall.ECONNREFUSED)
	switch {
	case errors.Is(err, errRefusedHere):
		return fail(err.Error(), "see the firewalls and routes lines above, or `nft list ruleset`")
	case hostnet.WayTo(server) != e.config.Interface:
		return fail(fmt.Sprintf("%v, and this host routes it by %q, not through the tunnel", err, hostnet.WayTo(server)), "mend that route, or name another server with dns in "+e.config.Path)
	case !slices.ContainsFunc(e.config.Addresses, func(p netip.Prefix) bool { return p.Contains(server) }):
		return fail(err.Error(), "name another server with dns in "+e.config.Path)
	case errors.Is(err, errCannotResolve):
		return fail(err.Error(), "run `sprouttunnel doctor` on the relay, whose own resolver is failing")
	case e.relayProbes && errors.Is(sendProbe(ctx, hostplan.ProbeResolver, e.config.Interface), syscall.EHOSTUNREACH), !e.relayProbes && refused:
		return fail("the relay does not serve DNS", turnOn+e.config.Path)
	case !refused && errors.Is(query(ctx, netip.AddrPortFrom(server, 53), opcodeStatus), errCannotResolve):
		return fail(fmt.Sprintf("the DNS server %s %v", server, errCannotResolve), "run `sprouttunnel doctor` on the relay, whose own resolver is failing")
	case !e.relayProbes:
		return fail(err.Error(), "check this host's firewall, then "+askTheRelay)
	}
	return fail(fmt.Sprintf("the relay's firewall drops DNS queries to %s", server), askTheRelay)
}

// resolveAsPrograms follows /etc/resolv.conf. A closed network may deny that the
// name exists, which proves as much.
func resolveAsPrograms(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	_, err := new(net.Resolver).LookupNetIP(ctx, "ip4", "a.root-servers.net.")
	if failure, ok := errors.AsType[*net.DNSError](err); ok {
		if failure.IsNotFound {
			return nil
		}
		return errors.New(failure.Err)
	}
	return err
}

func (e *exam) checkRelayDNS(ctx context.Context) []finding {
	if !e.config.Relay.DNS {
		return ok("the forwarder is off, so clients must name their own servers")
	}
	var servers []netip.Addr
	for _, upstream := range dnsproxy.SystemUpstreams() {
		servers = append(servers, upstream.Addr())
	}
	server, err := firstWorking(ctx, servers)
	if err != nil {
		return fail(err.Error(), "put a working nameserver in /etc/resolv.conf: the relay passes its clients' queries there")
	}
	return ok("%s answers, and will answer for the clients", server)
}

// firstWorking returns a server that resolves names, or the first one's error.
func firstWorking(ctx context.Context, servers []netip.Addr) (netip.Addr, error) {
	var first error
	for _, server := range servers[:min(len(servers), maxServers)] {
		err := query(ctx, netip.AddrPortFrom(server, 53), opcodeLookup)
		if err == nil {
			return server, nil
		}
		if first == nil {
			first = fmt.Errorf("the DNS server %s %w", server, err)
		}
	}
	return netip.Addr{}, first
}

// query asks for the root's name servers, which every resolver knows and which
// tells no third party anything.
func query(ctx context.Context, server netip.AddrPort, opcode dnsmessage.OpCode) error {
	request, err := (&dnsmessage.Message{
		Header:    dnsmessage.Header{ID: 1, OpCode: opcode, RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: dnsmessage.MustNewName("."), Type: dnsmessage.TypeNS, Class: dnsmessage.ClassINET}},
	}).Pack()
	if err != nil {
		return err
	}
	conn, err := (&net.Dialer{Control: outside.DirectDNS}).DialContext(ctx, "udp", server.String())
	if err != nil {
		return fmt.Errorf("cannot be reached: %w", err)
	}
	defer conn.Close()
	reply := make([]byte, 512)
	for range queryTries {
		_ = conn.SetDeadline(time.Now().Add(queryTimeout))                // It is open.
		if _, err := conn.Write(request); errors.Is(err, syscall.EPERM) { // After another error the read fails too.
			return errRefusedHere
		}
		n, err := conn.Read(reply)
		if errors.Is(err, syscall.ECONNREFUSED) {
			return fmt.Errorf("%w: %w", errNoAnswer, syscall.ECONNREFUSED)
		}
		header, err := new(dnsmessage.Parser).Start(reply[:max(n, 0)])
		if err != nil || !header.Response {
			continue
		}
		if header.RCode == dnsmessage.RCodeServerFailure || header.RCode == dnsmessage.RCodeRefused {
			return errCannotResolve
		}
		return nil
	}
	return errNoAnswer
}
