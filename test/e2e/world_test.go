package e2e

import (
	"net/netip"
	"testing"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/lab/trace"
)

var (
	laptop4, laptop6   = netip.MustParseAddr("192.168.43.2"), netip.MustParseAddr("2001:db8:43::2")
	hotspot4, hotspot6 = netip.MustParseAddr("192.168.43.1"), netip.MustParseAddr("2001:db8:43::1")
	relay4, relay6     = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8:1::1")
	server4, server6   = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("2001:db8:2::2")
)

// A world is four hosts:
//
//	laptop  eth0  192.168.43.2    2001:db8:43::2
//	          |
//	router  lan0  192.168.43.1    2001:db8:43::1
//	        wan0  192.0.2.254     2001:db8:1::fe
//	         ||   the emulated link
//	relay   wan0  192.0.2.1       2001:db8:1::1
//	        eth0  198.51.100.1    2001:db8:2::1
//	          |
//	server  eth0  198.51.100.2    2001:db8:2::2
//
// Default routes lead from the laptop to the router, and between the router and
// the relay. The server has none, so it can answer only through the relay's NAT.
type world struct {
	t                             *testing.T
	laptop, router, relay, server *machine
	link                          *testbed.Link
}

// steady is a link of constant rate. Even the default is slow, to bound the
// processor time that each test takes from the others.
func steady(mbps float64) link.Config {
	return link.Config{Trace: trace.Constant(mbps), Delay: 5 * time.Millisecond}
}

// newWorld builds the network, with nothing running. It makes the test parallel.
func newWorld(t *testing.T) *world {
	t.Helper()
	return newWorldOver(t, steady(10))
}

// newWorldOver is newWorld with the given link in each direction.
func newWorldOver(t *testing.T, each link.Config) *world {
	t.Helper()
	t.Parallel()
	must(t, dependOnSource())
	w := &world{t: t}
	w.laptop, w.router, w.relay, w.server = w.addHost("laptop"), w.addHost("router"), w.addHost("relay"), w.addHost("server")

	must(t, w.router.Forward())
	must(t, testbed.Veth(
		w.laptop.Port("eth0", "192.168.43.2/24", "2001:db8:43::2/64"),
		w.router.Port("lan0", "192.168.43.1/24", "2001:db8:43::1/64")))
	var err error
	w.link, err = testbed.Emulate(
		w.router.Port("wan0", "192.0.2.254/24", "2001:db8:1::fe/64"),
		w.relay.Port("wan0", "192.0.2.1/24", "2001:db8:1::1/64"), each, each)
	must(t, err)
	must(t, testbed.Veth(
		w.relay.Port("eth0", "198.51.100.1/24", "2001:db8:2::1/64"),
		w.server.Port("eth0", "198.51.100.2/24", "2001:db8:2::2/64")))
	w.laptop.defaultRoutes("192.168.43.1", "2001:db8:43::1")
	w.router.defaultRoutes("wan0", "wan0")
	w.relay.defaultRoutes("wan0", "wan0")
	return w
}

// connectedWorld is a world whose tunnel, in its default configuration, carries traffic.
func connectedWorld(t *testing.T) *world {
	t.Helper()
	w := newWorld(t)
	w.configure()
	w.connect()
	return w
}

// addHost makes a host with no links.
func (w *world) addHost(name string) *machine {
	w.t.Helper()
	host, err := testbed.NewHost(name)
	must(w.t, err)
	m := &machine{Host: host, t: w.t, binary: binary}
	w.t.Cleanup(m.finish)
	return m
}

// addLaptop makes another host behind the router, on 192.168.44.0/24.
func (w *world) addLaptop(name string) *machine {
	w.t.Helper()
	m := w.addHost(name)
	must(w.t, testbed.Veth(
		m.Port("eth0", "192.168.44.2/24", "2001:db8:44::2/64"),
		w.router.Port("lan1", "192.168.44.1/24", "2001:db8:44::1/64")))
	m.defaultRoutes("192.168.44.1", "2001:db8:44::1")
	return m
}

// endpoint is the relay's port at an address.
func endpoint(address netip.Addr) string {
	return netip.AddrPortFrom(address, config.DefaultPort).String()
}

// configure writes the relay's and the laptop's files as a new user would.
func (w *world) configure() {
	w.t.Helper()
	w.configureAt(endpoint(relay4))
}

func (w *world) configureAt(endpoint string) {
	w.t.Helper()
	must(w.t, testbed.InitRelay(within(w.t, waitTimeout), w.relay.binary, w.relay.Host, endpoint))
	w.addPeer(w.laptop)
}

func (w *world) addPeer(client *machine) {
	w.t.Helper()
	must(w.t, testbed.AddPeer(within(w.t, waitTimeout), w.relay.binary, w.relay.Host, client.Host))
}

// connect starts both daemons and waits until the laptop reaches the server.
func (w *world) connect(clientArgs ...string) {
	w.t.Helper()
	w.relay.start()
	w.laptop.start(clientArgs...)
	w.laptop.reaches(server4)
}

// route is the way from the laptop to one of the server's addresses.
func (w *world) route(to netip.Addr) testbed.Route {
	return testbed.Route{Client: w.laptop.Host, Server: w.server.Host, Address: to}
}

// transfer starts a Cubic transfer that lasts until the test ends.
func (w *world) transfer(r testbed.Route, d testbed.Direction) *testbed.Transfer {
	w.t.Helper()
	transfer, err := testbed.StartTransfer(within(w.t, waitTimeout), r, d, "cubic")
	must(w.t, err)
	w.t.Cleanup(transfer.Stop)
	return transfer
}

// advances waits until each transfer has delivered more than can have been in
// flight, which proves that the path works now, in both directions.
func (w *world) advances(transfers ...*testbed.Transfer) {
	w.t.Helper()
	const enough = 300_000
	goals := make([]int64, len(transfers))
	for i, transfer := range transfers {
		goals[i] = transfer.Bytes() + enough
	}
	for i, transfer := range transfers {
		for deadline := time.Now().Add(waitTimeout); transfer.Bytes() < goals[i]; time.Sleep(20 * time.Millisecond) {
			must(w.t, transfer.Err())
			if time.Now().After(deadline) {
				info, err := transfer.SenderInfo()
				w.t.Fatalf("transfer %d is %d bytes short; its sender: %+v, %v", i, goals[i]-transfer.Bytes(), info, err)
			}
		}
	}
}

// carriesTCP checks a download and an upload.
func (w *world) carriesTCP(r testbed.Route) {
	w.t.Helper()
	down, up := w.transfer(r, testbed.Down), w.transfer(r, testbed.Up)
	w.advances(down, up)
	down.Stop()
	up.Stop()
}

// call starts one direction of a call for lostNothing. It has one packet on its way
// at a time: when a busy machine holds up several, the tunnel rightly drops the older.
func (w *world) call(d testbed.Direction) *testbed.Stream {
	w.t.Helper()
	voice := testbed.Voice
	voice.Lockstep = true
	return w.stream(d, voice)
}

// stream sends until the test ends.
func (w *world) stream(d testbed.Direction, shape testbed.Shape) *testbed.Stream {
	w.t.Helper()
	stream, err := testbed.StartStream(within(w.t, waitTimeout), w.route(server4), d, shape)
	must(w.t, err)
	w.t.Cleanup(stream.Stop)
	return stream
}

// lostNothing ends the streams and waits for every packet that they sent.
func (w *world) lostNothing(streams ...*testbed.Stream) {
	w.t.Helper()
	for _, s := range streams {
		s.StopSending()
	}
	for _, s := range streams {
		for deadline := time.Now().Add(waitTimeout); s.Received() != s.Sent(); time.Sleep(20 * time.Millisecond) {
			if time.Now().After(deadline) {
				w.t.Fatalf("the call sent %d packets and %d arrived", s.Sent(), s.Received())
			}
		}
	}
}
