package e2e

import (
	"net/netip"
	"strings"
	"time"

	"sprouttunnel/internal/dnsproxy/dnstest"
)

const (
	resolvConfPath    = "/etc/resolv.conf"
	hotspotResolvConf = "# From DHCP\nsearch lan\nnameserver 192.168.43.1\n"
)

func (m *machine) serveDNS(addr netip.Addr) *dnstest.Server {
	m.t.Helper()
	datagrams, err := m.ListenUDP(netip.AddrPortFrom(addr, 53))
	must(m.t, err)
	streams, err := m.ListenTCP(netip.AddrPortFrom(addr, 53))
	must(m.t, err)
	return dnstest.Serve(m.t, datagrams, streams)
}

// addResolvers gives the laptop the hotspot's resolver, and the relay the server's.
func (w *world) addResolvers() (hotspot, upstream *dnstest.Server) {
	w.t.Helper()
	w.laptop.write(resolvConfPath, hotspotResolvConf)
	w.relay.write(resolvConfPath, "nameserver "+server4.String()+"\n")
	return w.router.serveDNS(hotspot4), w.server.serveDNS(server4)
}

// askDNS reports whether a server gives an address for a name within a second.
func (m *machine) askDNS(network string, server netip.AddrPort, name string) bool {
	conn, err := m.Dial(within(m.t, time.Second), network, server.String())
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	reply, err := dnstest.Exchange(conn, dnstest.Query(7, name))
	return err == nil && len(reply.Answers) > 0
}

// resolves asks the first server in resolv.conf, as a program would, by UDP and TCP.
func (m *machine) resolves(name string) {
	m.t.Helper()
	_, rest, _ := strings.Cut(m.read(resolvConfPath), "nameserver ")
	server := netip.AddrPortFrom(netip.MustParseAddr(strings.Fields(rest)[0]), 53)
	for _, network := range []string{"udp", "tcp"} {
		eventually(m.t, m.Name+" resolves "+name+" by "+network, func() bool { return m.askDNS(network, server, name) })
	}
}
