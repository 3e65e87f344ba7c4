package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"sprouttunnel/internal/dnsproxy"
	"sprouttunnel/internal/hostnet"
)

const (
	// A server gets queryTries queries, queryTimeout apart, to answer one.
	queryTries   = 3
	queryTimeout = time.Second
	// maxServers bounds the wait; the C library would ask no more.
	maxServers = 3
)

var errCannotResolve = errors.New("answers but cannot resolve names")

func (e *exam) checkDNS(ctx context.Context) []finding {
	if e.config.Relay != nil {
		return e.checkRelayDNS(ctx)
	}
	servers := e.config.Client.DNS
	switch {
	case len(servers) == 0:
		return []finding{{warning, "dns is empty, so lookups may bypass the tunnel", "remove the dns line from " + e.config.Path + " to use the relay's resolver"}}
	case e.daemon == nil:
		return []finding{{level: skipped, what: fmt.Sprintf("needs the tunnel; this host suits dns_mode %q", hostnet.DetectDNSMode())}}
	case !e.relayAnswers:
		return []finding{{level: skipped, what: "needs the relay"}}
	}
	server, err := firstWorking(ctx, servers)
	if errors.Is(err, errCannotResolve) {
		return fail(err.Error(), "run `sprouttunnel doctor` on the relay, whose own resolver is failing")
	}
	if err != nil {
		return fail(err.Error(), "set dns = true on the relay and run `sprouttunnel doctor` there, or name another server with dns in "+e.config.Path)
	}
	switch {
	case e.daemon.DNS == "":
		return fail("the daemon was started without DNS settings", "systemctl restart sprouttunnel")
	case e.daemon.DNS == string(hostnet.DNSRedirect) && !slices.ContainsFunc(hostnet.SystemResolvers(), isRemote):
		return []finding{{warning, "queries are redirected, which a local resolver that binds to an interface can defeat",
			"see why in `journalctl -u sprouttunnel`, and let the daemon reach systemd-resolved or write /etc/resolv.conf"}}
	}
	return ok("%s answers through the tunnel (%s)", server, e.daemon.DNS)
}

func isRemote(server netip.Addr) bool { return !server.IsLoopback() }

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
		err := query(ctx, netip.AddrPortFrom(server, 53))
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
func query(ctx context.Context, server netip.AddrPort) error {
	request, err := (&dnsmessage.Message{
		Header:    dnsmessage.Header{ID: 1, RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: dnsmessage.MustNewName("."), Type: dnsmessage.TypeNS, Class: dnsmessage.ClassINET}},
	}).Pack()
	if err != nil {
		return err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "udp", server.String())
	if err != nil {
		return fmt.Errorf("cannot be reached: %w", err)
	}
	defer conn.Close()
	reply := make([]byte, 512)
	for range queryTries {
		_ = conn.SetDeadline(time.Now().Add(queryTimeout)) // It is open.
		_, _ = conn.Write(request)                         // The read then fails too.
		n, _ := conn.Read(reply)
		header, err := new(dnsmessage.Parser).Start(reply[:max(n, 0)])
		if err != nil || !header.Response {
			continue
		}
		if header.RCode == dnsmessage.RCodeServerFailure || header.RCode == dnsmessage.RCodeRefused {
			return errCannotResolve
		}
		return nil
	}
	return errors.New("does not answer")
}
