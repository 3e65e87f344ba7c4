package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/transport"
)

// wideMTU is the most that the tunnel looks for over IPv4.
const wideMTU = 1500

// findsMTU waits until the machine's path MTU is just under a limit. The search
// stops within a few bytes.
func (m *machine) findsMTU(limit int) {
	m.t.Helper()
	eventually(m.t, fmt.Sprintf("%s finds a path MTU near %d", m.Name, limit), func() bool {
		mtu := m.peer().PathMTU
		return mtu <= limit && mtu > limit-16
	})
}

// blackHole drops larger datagrams without a word.
func (w *world) blackHole(direction testbed.Direction, mtu int) {
	w.filter(direction, func(d datagram) bool { return d.size <= mtu })
}

func TestSilentMTULimit(t *testing.T) {
	t.Parallel()
	for name, mtu := range map[string]struct{ down, up int }{
		"down only":                 {1340, wideMTU},
		"up only":                   {wideMTU, 1400},
		"below the minimum of IPv6": {1100, 700},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.blackHole(testbed.Down, mtu.down)
			w.blackHole(testbed.Up, mtu.up)
			w.configure()
			w.connect()
			down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server4), testbed.Up)
			w.advances(down, up)
			w.relay.findsMTU(mtu.down)
			w.laptop.findsMTU(mtu.up)
		})
	}
}

func TestPathShrinksUnderATransfer(t *testing.T) {
	w := connectedWorld(t)
	down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server6), testbed.Up)
	w.advances(down, up)
	w.relay.findsMTU(wideMTU)
	w.laptop.findsMTU(wideMTU)

	const narrow = 1300
	w.blackHole(testbed.Down, narrow)
	w.blackHole(testbed.Up, narrow)
	w.advances(down, up)
	w.relay.findsMTU(narrow)
	w.laptop.findsMTU(narrow)

	// A new connection's segments fit in one datagram.
	for _, d := range []testbed.Direction{testbed.Down, testbed.Up} {
		info, err := w.transfer(w.route(server4), d).SenderInfo()
		must(t, err)
		const outer, tunnel, inner = 20 + 8, 32, 20 + 20
		if most := uint32(narrow - outer - tunnel - inner); info.Snd_mss > most {
			t.Errorf("a new connection has an MSS of %d, want at most %d", info.Snd_mss, most)
		}
	}
}

// One large packet at a time, as in an SSH session, must also reveal a shrink.
func TestPathShrinksUnderLightTraffic(t *testing.T) {
	w := connectedWorld(t)
	const payload = transport.MTU - 28
	must(t, w.laptop.Ping(within(t, waitTimeout), server4, payload))
	w.carriesTCP(w.route(server4))
	w.blackHole(testbed.Down, 1300)
	w.blackHole(testbed.Up, 1300)
	must(t, w.laptop.Ping(within(t, waitTimeout), server4, payload))
}

func TestInnerIPv6CrossesTheSmallestPath(t *testing.T) {
	t.Parallel()
	const least, headers = 1280, 40 + 8
	for name, outer := range map[string]netip.Addr{"over IPv4": relay4, "over IPv6": relay6} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.blackHole(testbed.Down, least)
			w.blackHole(testbed.Up, least)
			w.configureAt(endpoint(outer))
			w.connect()
			for _, size := range []int{least, transport.MTU} {
				must(t, w.laptop.Ping(within(t, waitTimeout), server6, size-headers))
			}
			w.carriesTCP(w.route(server6))
		})
	}
}

// Here the kernel refuses a large datagram, where a black hole would take it.
func TestSmallInterfaceMTU(t *testing.T) {
	w := newWorld(t)
	const mtu = 1358
	for m, name := range map[*machine]string{w.laptop: "eth0", w.router: "lan0"} {
		device, err := m.Netlink.LinkByName(name)
		must(t, err)
		must(t, m.Netlink.LinkSetMTU(device, mtu))
	}
	w.configure()
	w.connect()
	w.advances(w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server4), testbed.Up))
	w.laptop.findsMTU(mtu)
	w.relay.findsMTU(mtu)
}
