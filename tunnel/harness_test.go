package tunnel

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/tundev"
	"sprouttunnel/internal/udp"
)

// These tests run the real loops over loopback sockets, with a socket pair in
// place of the TUN device, so they need no privilege and leave the host alone.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// waitTimeout bounds every wait. Only a failing test waits that long.
const waitTimeout = 20 * time.Second

var (
	loopback = netip.MustParseAddr("127.0.0.1")
	server4  = netip.MustParseAddr("192.0.2.1")
	server6  = netip.MustParseAddr("2001:db8::1")
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitTimeout); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// A fakeDevice is a TUN queue whose other side is the test.
type fakeDevice struct {
	fd, hostFd int
	buffer     [2048]byte
	packets    [1][]byte
	// sink takes what the tunnel delivers.
	sink func(packet []byte)
}

func newFakeDevice(sink func([]byte)) *fakeDevice {
	fds := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0))
	return &fakeDevice{fd: fds[0], hostFd: fds[1], sink: sink}
}

func (d *fakeDevice) Fd() int                { return d.fd }
func (d *fakeDevice) Full() bool             { return false }
func (d *fakeDevice) Write(packet []byte)    { d.sink(packet) }
func (d *fakeDevice) Flush(int) (int, error) { return 0, nil }
func (d *fakeDevice) Close()                 { _, _ = unix.Close(d.fd), unix.Close(d.hostFd) }

func (d *fakeDevice) Read() ([][]byte, error) {
	n, err := unix.Read(d.fd, d.buffer[:])
	switch {
	case err != nil:
		return nil, nil
	case n == 0:
		return nil, tundev.ErrGone
	}
	d.packets[0] = d.buffer[:n]
	return d.packets[:], nil
}

// inject hands the tunnel a packet, unless the queue is full.
func (d *fakeDevice) inject(packet []byte) bool {
	_, err := unix.Write(d.hostFd, packet)
	return err == nil
}

// udpPacket builds a packet of the given size whose last four bytes are tag.
func udpPacket(source, destination netip.Addr, size int, tag uint32) []byte {
	p := make([]byte, size)
	if source.Is4() {
		p[0], p[9] = 0x45, unix.IPPROTO_UDP
		binary.BigEndian.PutUint16(p[2:], uint16(size))
		copy(p[12:], source.AsSlice())
		copy(p[16:], destination.AsSlice())
	} else {
		p[0], p[6] = 0x60, unix.IPPROTO_UDP
		binary.BigEndian.PutUint16(p[4:], uint16(size-40))
		copy(p[8:], source.AsSlice())
		copy(p[24:], destination.AsSlice())
	}
	binary.BigEndian.PutUint32(p[size-4:], tag)
	return p
}

// An end is a running client or relay.
type end struct {
	*Tunnel
	devices []*fakeDevice
	logs    *observer.ObservedLogs
	// stop ends it and returns what its loops returned.
	stop func() error

	mu        sync.Mutex
	delivered map[string]int
}

// newEnd prepares the loop group. A nil sink records the packets for got.
func newEnd(c *config.Config, sockets []*udp.Socket, sink func([]byte)) *end {
	core, logs := observer.New(zap.InfoLevel)
	e := &end{Tunnel: new(Tunnel), logs: logs, delivered: map[string]int{}}
	if sink == nil {
		sink = e.record
	}
	var devices []device
	for range sockets {
		d := newFakeDevice(sink)
		e.devices, devices = append(e.devices, d), append(devices, d)
	}
	e.config.Store(c)
	e.loopGroup = must(newLoopGroup(sockets, devices, zap.New(core)))
	e.history = history.NewRecorder("", false, e.snapshot, zap.NewNop())
	e.onClose(func() error { e.loopGroup.close(); e.role.close(); return nil })
	return e
}

func (e *end) launch(t testing.TB, r role) *end {
	ctx, cancel := context.WithCancel(context.Background())
	g, ctx := errgroup.WithContext(ctx)
	e.role = r
	r.start(ctx, g)
	e.stop = sync.OnceValue(func() error {
		cancel()
		return errors.Join(g.Wait(), e.close())
	})
	t.Cleanup(func() { _ = e.stop() })
	return e
}

func (e *end) record(packet []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.delivered[string(packet)]++
}

func (e *end) got(packet []byte) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.delivered[string(packet)]
}

func (e *end) peerStatus(name string) status.Peer {
	for _, p := range e.snapshot().Peers {
		if p.Name == name {
			return p
		}
	}
	return status.Peer{}
}

// address is where a relay listens.
func (e *end) address() netip.AddrPort { return e.loopGroup.loops[0].local }

func (e *end) logged(message string) int { return e.logs.FilterMessage(message).Len() }

// awaitLog is logged, once there is such a line: the log lags behind the packets.
func (e *end) awaitLog(t testing.TB, message string) int {
	t.Helper()
	eventually(t, "the log to say "+message, func() bool { return e.logged(message) > 0 })
	return e.logged(message)
}

// An identity is one client's keys and inner addresses.
type identity struct {
	config.Peer
	key      config.Key
	ip4, ip6 netip.Addr
}

func newIdentity(n int) identity {
	id := identity{
		key: config.GenerateKey(),
		ip4: netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}),
		ip6: netip.AddrFrom16([16]byte{0xfd, 14: byte(n >> 8), 15: byte(n)}),
	}
	id.Peer = config.Peer{
		Name: fmt.Sprint("client", n), PublicKey: id.key.Public(),
		Addresses: []netip.Prefix{netip.PrefixFrom(id.ip4, 32), netip.PrefixFrom(id.ip6, 128)},
	}
	return id
}

var relayKey = config.GenerateKey()

func relayConfig(clients ...identity) *config.Config {
	c := &config.Config{Role: config.RoleRelay, PrivateKey: relayKey, Interface: "absent0", Relay: new(config.Relay)}
	for _, id := range clients {
		c.Relay.Peers = append(c.Relay.Peers, id.Peer)
	}
	return c
}

func startRelayOn(t testing.TB, c *config.Config, loops int, sink func([]byte)) *end {
	at := netip.AddrPortFrom(loopback, c.Relay.ListenPort)
	e := newEnd(c, must(udp.ListenGroup(udp.Config{Listen: at, NoOffload: c.DisableOffload}, loops)), sink)
	return e.launch(t, must(newRelay(e.loopGroup, c, nil)))
}

func startRelay(t testing.TB, clients ...identity) *end {
	return startRelayOn(t, relayConfig(clients...), 3, nil)
}

func clientConfig(id identity, relays ...netip.AddrPort) *config.Config {
	c := &config.Config{Role: config.RoleClient, PrivateKey: id.key, Interface: "absent0", Client: &config.Client{
		RelayKey: relayKey.Public(), PresharedKey: id.PresharedKey,
		Routes: []netip.Prefix{netip.PrefixFrom(server4, 24), netip.PrefixFrom(server6, 32)},
	}}
	for _, r := range relays {
		c.Client.Endpoints = append(c.Client.Endpoints, config.Endpoint{Host: r.Addr().String(), Port: r.Port()})
	}
	return c
}

// A fakeHost stands in for a client's network and its DNS.
type fakeHost struct {
	changed chan struct{}
	resumes chan time.Duration

	mu         sync.Mutex
	offline    bool
	links      []hostnet.Link
	remembered netip.AddrPort
}

func newFakeHost() *fakeHost {
	return &fakeHost{changed: make(chan struct{}), resumes: make(chan time.Duration), links: make([]hostnet.Link, 1)}
}

func (h *fakeHost) SetEndpoint(netip.Addr)       {}
func (h *fakeHost) PathChanged() <-chan struct{} { return h.changed }

func (h *fakeHost) Links([]netip.Addr) (links []hostnet.Link, err error) {
	h.locked(func() { links = slices.Clone(h.links) })
	return links, nil
}

func (h *fakeHost) locked(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

type fakeLocator struct {
	*fakeHost
	endpoints []config.Endpoint
}

func (fakeLocator) Known() []netip.AddrPort { return nil }

func (l fakeLocator) Lookup(context.Context) (found []netip.AddrPort, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.offline {
		return nil, errors.New("no DNS")
	}
	for _, e := range l.endpoints {
		found = append(found, netip.MustParseAddrPort(e.String()))
	}
	return found, nil
}

func (l fakeLocator) Remember(endpoint netip.AddrPort) error {
	l.locked(func() { l.remembered = endpoint })
	return nil
}

func startClientOn(t testing.TB, c *config.Config, host *fakeHost, sink func([]byte)) *end {
	newSocket := func() (*udp.Socket, error) {
		return udp.Listen(udp.Config{Listen: netip.AddrPortFrom(loopback, 0), NoOffload: c.DisableOffload})
	}
	e := newEnd(c, []*udp.Socket{must(newSocket())}, sink)
	cl := must(newClient(e.loopGroup, c, nil))
	cl.surroundings = surroundings{
		path: host, resumes: host.resumes, newSocket: newSocket,
		newLocator: func(endpoints []config.Endpoint) locator { return fakeLocator{host, endpoints} },
	}
	return e.launch(t, cl)
}

func startClient(t testing.TB, id identity, relay *end) *end {
	return startClientOn(t, clientConfig(id, relay.address()), newFakeHost(), nil)
}

// carry repeats a packet, as an application would, until it comes out at the
// other end. Each try enters by another queue.
func carry(t testing.TB, from, to *end, packet []byte) {
	t.Helper()
	before, tries := to.got(packet), 0
	eventually(t, "a packet to cross", func() bool {
		if tries%50 == 0 {
			from.devices[tries/50%len(from.devices)].inject(packet)
		}
		tries++
		return to.got(packet) > before
	})
}

// converse checks that a client can reach the server and hear back.
func converse(t testing.TB, id identity, client, relay *end) {
	t.Helper()
	carry(t, client, relay, udpPacket(id.ip4, server4, 100, 0))
	carry(t, relay, client, udpPacket(server4, id.ip4, 100, 0))
}
