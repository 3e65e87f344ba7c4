package e2e

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"sprouttunnel/config"
)

func TestClientsAreKeptFromEachOtherAndFromLinkLocalAddresses(t *testing.T) {
	w := newWorld(t)
	neighbour, relayOwn := netip.MustParseAddr("169.254.77.1"), netip.MustParseAddr("169.254.77.2")
	must(t, w.server.AddAddress("eth0", neighbour.String()+"/24"))
	must(t, w.relay.AddAddress("eth0", relayOwn.String()+"/24"))
	other := w.addLaptop("other")
	for _, m := range []*machine{w.server, w.relay, other} {
		m.mirror(mirrorPort)
	}
	w.configure()
	w.addPeer(other)
	w.connect()
	other.start()
	other.reaches(server4)
	other4, other6 := other.inner()
	w.relay.reaches(neighbour, other4)
	w.laptop.isRefusedBy(other4, other6, neighbour, relayOwn)
	w.laptop.cannotReach(other4, neighbour)

	w.relay.stop()
	w.relay.set("isolate_clients", "false")
	w.relay.set("block_link_local", "false")
	w.relay.start()
	other.reaches(server4)
	w.laptop.reaches(other4, other6, neighbour, relayOwn)
}

func TestRelayWithoutIPv6RefusesItAtOnce(t *testing.T) {
	t.Parallel()
	for name, cut := range map[string]func(*world){
		"no route": func(w *world) { w.relay.dropDefaultRoute(netlink.FAMILY_V6) },
		"no address": func(w *world) {
			must(w.t, w.relay.RemoveAddress("wan0", "2001:db8:1::1/64"))
			must(w.t, w.relay.RemoveAddress("eth0", "2001:db8:2::1/64"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.addWitness()
			cut(w)
			// The kernel's own refusals run out after a few.
			must(t, w.relay.Sysctl("net/ipv6/icmp/ratelimit", "1000000"))
			w.configure()
			w.connect()
			for range 20 {
				w.laptop.isRefusedBy(witness6)
			}
			w.laptop.isSeenAs(witness4, relay4)
		})
	}
}

func TestRelayKeepsItsAdvertisedRoute(t *testing.T) {
	w := newWorld(t)
	w.relay.dropDefaultRoute(netlink.FAMILY_V6)
	must(t, w.relay.Sysctl("net/ipv6/conf/wan0/accept_ra", "0"))
	var advertiser *icmp.PacketConn
	var eth0 *net.Interface
	must(t, w.server.Do(func() (err error) {
		if eth0, err = net.InterfaceByName("eth0"); err == nil {
			advertiser, err = icmp.ListenPacket("ip6:ipv6-icmp", "::")
		}
		return err
	}))
	defer advertiser.Close()
	must(t, advertiser.IPv6PacketConn().SetMulticastHopLimit(255))
	must(t, advertiser.IPv6PacketConn().SetMulticastInterface(eth0))
	hasRoute := func() bool {
		routes, err := w.relay.Netlink.RouteList(nil, netlink.FAMILY_V6)
		must(t, err)
		return slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.Protocol == unix.RTPROT_RA })
	}
	advertise := func(lifetime byte) {
		eventually(t, "the relay follows the advertisement", func() bool {
			message := [16]byte{0: 134, 7: lifetime}
			_, _ = advertiser.WriteTo(message[:], &net.IPAddr{IP: net.IPv6linklocalallnodes}) // Its address may not be ready.
			return hasRoute() == (lifetime > 0)
		})
	}

	advertise(200)
	w.configure()
	w.relay.start()
	if !hasRoute() {
		t.Error("turning on forwarding removed the advertised route")
	}
	advertise(0)
	advertise(200)
	if got := w.relay.sysctlValue("net/ipv6/conf/wan0/accept_ra"); got != "0" {
		t.Errorf("accept_ra went from 0 to %s", got)
	}
	w.relay.stop()
	if got := w.relay.sysctlValue("net/ipv6/conf/eth0/accept_ra"); got != "1" {
		t.Errorf("accept_ra is %s after the stop, want 1", got)
	}
}

func TestRelayForwardsOnlyForItsClients(t *testing.T) {
	t.Parallel()
	for name, wasRouter := range map[string]bool{"host": false, "router": true} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.server.defaultRoutes("198.51.100.1", "2001:db8:2::1")
			if wasRouter {
				must(t, w.relay.Forward())
			}
			w.configure()
			w.connect()
			if wasRouter {
				w.router.reaches(server4, server6)
			} else {
				w.router.cannotReach(server4, server6)
			}
			inner, _ := w.laptop.inner()
			w.server.cannotReach(inner)
		})
	}
}

func TestRelayWithoutNATRoutesBothWays(t *testing.T) {
	w := newWorld(t)
	w.server.defaultRoutes("198.51.100.1", "2001:db8:2::1")
	w.server.mirror(mirrorPort)
	w.configure()
	w.relay.set("nat", "false")
	w.connect()
	inner4, inner6 := w.laptop.inner()
	w.laptop.isSeenAs(server4, inner4)
	w.server.reaches(inner4, inner6)
}

func TestRelayClampsMSSToItsUpstream(t *testing.T) {
	w := newWorld(t)
	const mtu = 1300
	upstream, err := w.relay.Netlink.LinkByName("eth0")
	must(t, err)
	must(t, w.relay.Netlink.LinkSetMTU(upstream, mtu))
	w.server.mirror(mirrorPort)
	w.configure()
	w.connect()
	for server, headers := range map[netip.Addr]int{server4: 40, server6: 60} {
		conn, _, err := w.laptop.callMirror(server, mirrorPort)
		must(t, err)
		raw, err := conn.(*net.TCPConn).SyscallConn()
		must(t, err)
		var mss int
		must(t, raw.Control(func(fd uintptr) { mss, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG) }))
		const timestamps = 12
		if want := mtu - headers - timestamps; err != nil || mss != want {
			t.Errorf("segments to %s hold %d bytes (%v), want %d", server, mss, err, want)
		}
	}
}

func TestOtherFirewallsAreNamedWithTheirFix(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		owner, table, hooked, other, fix string
		family                           nftables.TableFamily
	}{
		{"Docker", "filter", "FORWARD", "DOCKER-USER", "iptables -I DOCKER-USER -i sprout0 -j ACCEPT", nftables.TableFamilyIPv4},
		{"ufw", "filter", "FORWARD", "ufw-user-forward", "ufw route allow in on sprout0", nftables.TableFamilyIPv4},
		{"firewalld", "firewalld", "filter_FORWARD", "filter_FORWARD_POLICIES", "rule family=ipv4 source address=198.19.64.0/20 accept", nftables.TableFamilyINet},
		{"nftables table inet mine", "mine", "forward", "extra", "nft insert rule inet mine forward iifname sprout0 accept", nftables.TableFamilyINet},
	} {
		t.Run(c.owner, func(t *testing.T) {
			w := newWorld(t)
			w.addResolvers()
			table := &nftables.Table{Family: c.family, Name: c.table}
			hooked := &nftables.Chain{Table: table, Name: c.hooked, Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter}
			other := &nftables.Chain{Table: table, Name: c.other}
			w.relay.changeNftables(func(conn *nftables.Conn) {
				if c.owner != "firewalld" { // That one accepts by policy, and rejects in its last rule.
					hooked.Policy = new(nftables.ChainPolicyDrop)
				}
				conn.AddTable(table)
				conn.AddChain(other)
				conn.AddChain(hooked)
				conn.AddRule(&nftables.Rule{Table: table, Chain: conn.AddChain(&nftables.Chain{Table: table, Name: "not-for-forwarding"}), Exprs: acceptTunnel(expr.MetaKeyIIFNAME)})
				conn.AddRule(&nftables.Rule{Table: table, Chain: hooked, Exprs: []expr.Any{&expr.Verdict{Kind: expr.VerdictJump, Chain: c.other}}})
				if hooked.Policy == nil {
					conn.AddRule(&nftables.Rule{Table: table, Chain: hooked, Exprs: []expr.Any{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH}}})
				}
			})
			w.configure()
			w.relay.start()
			w.laptop.start()
			w.relay.logs(c.fix)
			saysAll(t, w.relay.doctorFinds(true), c.owner+" drops", c.fix)
			w.laptop.cannotReach(server4)

			w.relay.changeNftables(func(conn *nftables.Conn) {
				for _, key := range []expr.MetaKey{expr.MetaKeyIIFNAME, expr.MetaKeyOIFNAME} {
					conn.AddRule(&nftables.Rule{Table: table, Chain: other, Exprs: acceptTunnel(key)})
				}
			})
			w.laptop.reaches(server4)
			w.relay.doctorFinds(false)
		})
	}
}

func acceptTunnel(side expr.MetaKey) []expr.Any {
	return []expr.Any{&expr.Meta{Key: side, Register: 1}, &expr.Cmp{Register: 1, Data: []byte("sprout0\x00")}, &expr.Verdict{Kind: expr.VerdictAccept}}
}

// hearsStrayReply reports whether an echo reply that nobody asked for, which
// connection tracking calls invalid, gets from one machine to another.
func hearsStrayReply(t *testing.T, from, to *machine, address netip.Addr) bool {
	t.Helper()
	open := func(m *machine) (conn *icmp.PacketConn) {
		must(t, m.Do(func() (err error) { conn, err = icmp.ListenPacket("ip4:icmp", "0.0.0.0"); return err }))
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	sender, listener := open(from), open(to)
	stray, err := (&icmp.Message{Type: ipv4.ICMPTypeEchoReply, Body: &icmp.Echo{Data: []byte("stray")}}).Marshal(nil)
	must(t, err)
	_, err = sender.WriteTo(stray, &net.IPAddr{IP: address.AsSlice()})
	must(t, err)
	must(t, listener.SetReadDeadline(time.Now().Add(500*time.Millisecond)))
	for buf := make([]byte, 1500); ; {
		if n, _, err := listener.ReadFrom(buf); err != nil || bytes.Equal(buf[:n], stray) {
			return err == nil
		}
	}
}

func TestRelayForwardsNoPacketOutsideAConnection(t *testing.T) {
	w := newWorld(t)
	w.server.defaultRoutes("198.51.100.1", "2001:db8:2::1")
	w.configure()
	w.connect()
	client, _ := w.laptop.inner()
	relay, _ := w.relay.inner()
	eventually(t, "a stray reply crosses a cable", func() bool {
		return hearsStrayReply(t, w.server, w.relay, netip.MustParseAddr("198.51.100.1"))
	})
	for what, heard := range map[string]bool{
		"a neighbour reaches a client":                   hearsStrayReply(t, w.server, w.laptop, client),
		"a neighbour reaches the relay's tunnel address": hearsStrayReply(t, w.server, w.relay, relay),
		"the relay routes for a neighbour":               hearsStrayReply(t, w.router, w.server, server4),
		"a client's address gets past the NAT":           hearsStrayReply(t, w.laptop, w.server, server4),
	} {
		if heard {
			t.Error(what)
		}
	}
}

// With that port, a client would receive what others send to the relay from the
// addresses that it has written to.
func TestNATLendsNoClientTheTunnelsPort(t *testing.T) {
	w := connectedWorld(t)
	inner, _ := w.laptop.inner()
	target := netip.AddrPortFrom(server4, 4000)
	listener, err := w.server.ListenUDP(target)
	must(t, err)
	defer listener.Close()
	for port, kept := range map[uint16]bool{config.DefaultPort: false, 5000: true} {
		sender, err := w.laptop.ListenUDP(netip.AddrPortFrom(inner, port))
		must(t, err)
		var seen netip.AddrPort
		eventually(t, "the server hears the client", func() bool {
			_, _ = sender.WriteToUDPAddrPort([]byte{byte(port)}, target)
			must(t, listener.SetReadDeadline(time.Now().Add(time.Second)))
			var got [1]byte
			_, seen, err = listener.ReadFromUDPAddrPort(got[:])
			return err == nil && got[0] == byte(port)
		})
		must(t, sender.Close())
		if (seen.Port() == port) != kept {
			t.Errorf("port %d left the relay as %d", port, seen.Port())
		}
	}
}
