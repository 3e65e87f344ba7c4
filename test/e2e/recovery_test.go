package e2e

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/secure"
)

func TestTCPSurvives(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*world){
		"a new address": func(w *world) {
			must(w.t, w.laptop.RemoveAddress("eth0", "192.168.43.2/24"))
			must(w.t, w.laptop.AddAddress("eth0", "192.168.43.77/24"))
			must(w.t, w.laptop.Route("0.0.0.0/0", "192.168.43.1"))
		},
		"a link that goes down and up": func(w *world) {
			must(w.t, w.laptop.SetUp("eth0", false))
			w.laptop.cannotReach(server4)
			must(w.t, w.laptop.SetUp("eth0", true))
			must(w.t, w.laptop.Route("0.0.0.0/0", "192.168.43.1"))
		},
		"an outage": func(w *world) {
			w.filter(testbed.Down, func(datagram) bool { return false })
			w.filter(testbed.Up, func(datagram) bool { return false })
			w.laptop.logs("stopped answering")
			w.unfilter()
		},
		"SIGKILL of the relay":  func(w *world) { w.relay.daemon.Kill(); w.relay.start() },
		"SIGKILL of the client": func(w *world) { w.laptop.daemon.Kill(); w.laptop.start() },
		"SIGKILL of the relay, and what the unit runs after it": func(w *world) {
			w.relay.daemon.Kill()
			w.relay.sprouttunnel("unblock", "--keep-kill-switch")
			w.relay.start()
		},
		"a restart of the relay, as the unit does it": func(w *world) {
			must(w.t, w.relay.daemon.Signal(syscall.SIGQUIT))
			must(w.t, w.relay.daemon.Wait(within(w.t, waitTimeout)))
			w.relay.sprouttunnel("unblock", "--keep-kill-switch")
			w.laptop.cannotReach(server4) // The server sends again in this time.
			w.relay.start()
		},
		"a restart of the client": func(w *world) { w.laptop.stop(); w.laptop.start() },
	} {
		t.Run(name, func(t *testing.T) {
			w := connectedWorld(t)
			transfers := []*testbed.Transfer{
				w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server4), testbed.Up),
				w.transfer(w.route(server6), testbed.Down), w.transfer(w.route(server6), testbed.Up),
			}
			w.advances(transfers...)
			fault(w)
			w.laptop.reaches(server4)
			// A socket can keep a route that it found while the tunnel was gone.
			var inTheClear atomic.Int64
			w.link.Intercept(testbed.Up, func(packet []byte) bool {
				if isTCP(packet) {
					inTheClear.Add(1)
				}
				return !isTCP(packet)
			})
			defer func() {
				if n := inTheClear.Load(); n > 0 {
					t.Errorf("%d segments left outside the tunnel after it was back", n)
				}
			}()
			w.advances(transfers...)
		})
	}
}

func (w *world) clientEndpoint() netip.AddrPort {
	w.t.Helper()
	address, err := netip.ParseAddrPort(w.relay.peer().Endpoint)
	must(w.t, err)
	return address
}

func TestNATRebindsThePort(t *testing.T) {
	w := connectedWorld(t)
	download := w.transfer(w.route(server4), testbed.Down)
	w.advances(download)

	// The NAT flips a bit of the client's port, and forgets the old mapping.
	const flip = 1
	inside := w.clientEndpoint().Port()
	w.filter(testbed.Down, func(d datagram) bool {
		d.setPorts(d.from.Port(), d.to.Port()^flip)
		return d.to.Port() != inside
	})
	w.filter(testbed.Up, func(d datagram) bool {
		d.setPorts(d.from.Port()^flip, d.to.Port())
		return true
	})
	w.advances(download)
	if got := w.clientEndpoint().Port(); got != inside^flip {
		t.Errorf("the relay sends to port %d, want %d", got, inside^flip)
	}
}

func TestStaleNATMappingGetsANewPort(t *testing.T) {
	w := connectedWorld(t)
	stale := w.clientEndpoint()
	w.filter(testbed.Up, func(d datagram) bool { return d.from != stale })
	w.filter(testbed.Down, func(d datagram) bool { return d.to != stale })
	w.laptop.reaches(server4)
	if w.clientEndpoint() == stale {
		t.Errorf("the relay still sends to %s", stale)
	}
}

// The old network stays up, so only the kernel's news can prompt the move. Its
// small MTU would be kept for ten minutes if the tunnel did not forget it.
func TestMovingToAnotherNetworkForgetsTheOldPath(t *testing.T) {
	w := newWorld(t)
	w.configure()
	const narrow = 1300
	w.filter(testbed.Up, func(d datagram) bool { return d.from.Addr() != laptop4 || d.size <= narrow })
	w.filter(testbed.Down, func(d datagram) bool { return d.to.Addr() != laptop4 || d.size <= narrow })
	w.connect()
	down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server4), testbed.Up)
	w.laptop.findsMTU(narrow)
	w.relay.findsMTU(narrow)

	must(t, testbed.Veth(w.laptop.Port("wlan0", "192.168.1.2/24"), w.router.Port("lan1", "192.168.1.1/24")))
	must(t, w.laptop.Route("0.0.0.0/0", "192.168.1.1"))
	w.laptop.logs("the network changed")
	eventually(t, "the relay follows", func() bool { return w.clientEndpoint().Addr().String() == "192.168.1.2" })
	w.laptop.findsMTU(wideMTU)
	w.relay.findsMTU(wideMTU)
	w.advances(down, up)
}

func TestRelayRepliesFromTheAddressTheClientUsed(t *testing.T) {
	t.Parallel()
	// The kernel, left to itself, would choose the relay's address on the link.
	for _, second := range []string{"203.0.113.9/32", "2001:db8:9::9/128"} {
		t.Run(second, func(t *testing.T) {
			w := newWorld(t)
			must(t, w.relay.AddAddress("lo", second))
			used := netip.MustParsePrefix(second).Addr()
			w.configureAt(endpoint(used))
			wrong := w.count(testbed.Down, func(d datagram) bool { return d.from.Addr() != used })
			w.connect()
			w.carriesTCP(w.route(server4))
			if n := wrong.Load(); n > 0 {
				t.Errorf("%d replies came from another address", n)
			}
		})
	}
}

func TestFailoverAmongRelays(t *testing.T) {
	w := newWorld(t)
	spare := w.addHost("spare")
	must(t, testbed.Veth(spare.Port("wan0", "203.0.113.1/24"), w.router.Port("wan1", "203.0.113.254/24")))
	must(t, testbed.Veth(spare.Port("eth0", "10.9.0.1/24"), w.server.Port("eth1", "10.9.0.2/24")))
	must(t, spare.Route("0.0.0.0/0", "203.0.113.254"))
	must(t, spare.Route(server4.String()+"/32", "10.9.0.2"))
	w.configure()
	spare.write(config.DefaultPath, w.relay.read(config.DefaultPath))
	first, second := endpoint(relay4), endpoint(netip.MustParseAddr("203.0.113.1"))
	w.laptop.set("endpoints", fmt.Sprintf("[%q, %q]", first, second))
	uses := func(want string) {
		t.Helper()
		w.laptop.reaches(server4)
		if got := w.laptop.peer().Endpoint; got != want {
			t.Errorf("the client uses %s, want %s", got, want)
		}
	}

	spare.start()
	w.laptop.start()
	uses(second)
	w.relay.start()
	spare.daemon.Kill()
	uses(first)
	w.carriesTCP(w.route(server4))
}

// Namespaces share the wall clock, so the test cannot step it. But to a relay,
// a client whose clock went back is one whose handshake was written before
// another that it has already accepted.
func TestHandshakeFromAnEarlierTimeIsAnswered(t *testing.T) {
	w := newWorld(t)
	w.configure()
	var early recording
	w.filter(testbed.Up, func(d datagram) bool { early.add(d); return false })
	w.laptop.start()
	eventually(t, "the client tries", func() bool { return len(early.all()) > 0 })
	w.laptop.stop()
	w.unfilter()
	w.connect()

	conn, err := w.router.Dial(t.Context(), "udp", endpoint(relay4))
	must(t, err)
	defer conn.Close()
	_, err = conn.Write(early.all()[0])
	must(t, err)
	must(t, conn.SetReadDeadline(time.Now().Add(waitTimeout)))
	reply := make([]byte, secure.MaxHandshake)
	n, err := conn.Read(reply)
	must(t, err)
	if kind, _ := secure.Peek(reply[:n]); kind != secure.TypeResponse {
		t.Errorf("the reply has type %d", kind)
	}
}
