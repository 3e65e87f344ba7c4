package udp

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/packet"
)

var (
	loopback4 = netip.MustParseAddr("127.0.0.1")
	loopback6 = netip.IPv6Loopback()
)

func open(t testing.TB, c Config) *Socket {
	t.Helper()
	s, err := Listen(c)
	if errors.Is(err, unix.EADDRNOTAVAIL) || errors.Is(err, unix.EAFNOSUPPORT) {
		t.Skipf("this host lacks %s", c.Listen.Addr())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func on(addr netip.Addr) Config { return Config{Listen: netip.AddrPortFrom(addr, 0)} }

// receive returns copies of the next n datagrams.
func receive(t *testing.T, s *Socket, n int) (got []Datagram) {
	t.Helper()
	r := NewReader()
	for len(got) < n {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(s.Fd()), Events: unix.POLLIN}}, 5000)
		if ready == 0 && err == nil {
			t.Fatalf("got %d datagrams, want %d", len(got), n)
		}
		batch, _, err := r.Read(s)
		if err != nil {
			t.Fatal(err)
		}
		for _, d := range batch {
			d.Data = bytes.Clone(d.Data)
			got = append(got, d)
		}
	}
	return got
}

func TestMarkingsArrive(t *testing.T) {
	markings := []packet.ECN{packet.NotECT, packet.ECT1, packet.ECT1, packet.CE, packet.NotECT}
	for _, c := range []struct{ bound, to netip.Addr }{{loopback4, loopback4}, {netip.Addr{}, loopback4}, {netip.Addr{}, netip.IPv6Loopback()}} {
		open(t, on(c.to)) // skips a family that the host lacks
		from, to, w := open(t, on(c.bound)), open(t, on(c.bound)), NewWriter()
		for _, ecn := range markings {
			w.CommitMarked(100, netip.AddrPortFrom(c.to, to.LocalAddr().Port()), c.to, ecn)
		}
		if _, err := w.Flush(from); err != nil {
			t.Fatal(err)
		}
		for i, d := range receive(t, to, len(markings)) {
			if d.ECN != markings[i] || d.To != c.to || d.Arrived == 0 {
				t.Errorf("%v: datagram %d has ECN %d, address %v and time %d", c, i, d.ECN, d.To, d.Arrived)
			}
		}
	}
}

// exchange checks that datagrams of the given sizes arrive whole and in order.
func exchange(t *testing.T, from, to *Socket, sizes []int) {
	t.Helper()
	w := NewWriter()
	for i, size := range sizes {
		w.Commit(copy(w.Buffer(), bytes.Repeat([]byte{byte(i)}, size)), to.LocalAddr(), netip.Addr{})
	}
	before := time.Now().UnixNano()
	if refused, err := w.Flush(from); refused != 0 || err != nil {
		t.Fatalf("Flush = %d, %v", refused, err)
	}
	for i, d := range receive(t, to, len(sizes)) {
		if !bytes.Equal(d.Data, bytes.Repeat([]byte{byte(i)}, sizes[i])) {
			t.Fatalf("datagram %d has %d bytes, want %d of %#x", i, len(d.Data), sizes[i], i)
		}
		if d.From != from.LocalAddr() || d.To != to.LocalAddr().Addr() {
			t.Fatalf("datagram %d went from %s to %s", i, d.From, d.To)
		}
		if d.Arrived < before || d.Arrived > time.Now().UnixNano() {
			t.Fatalf("datagram %d arrived at %d, sent at %d", i, d.Arrived, before)
		}
	}
}

func TestBatchesKeepTheirBoundaries(t *testing.T) {
	sizes := []int{100, 1400, 1400, 700, 1400, 40, 40, 0, 41}
	for range 50 { // more than one run holds
		sizes = append(sizes, 1452)
	}
	for _, addr := range []netip.Addr{loopback4, loopback6} {
		for mode := range 4 {
			sender, receiver := on(addr), on(addr)
			sender.NoOffload, receiver.NoOffload = mode&1 != 0, mode&2 != 0
			t.Run(fmt.Sprintf("%s/gso=%t/gro=%t", addr, !sender.NoOffload, !receiver.NoOffload), func(t *testing.T) {
				from := open(t, sender)
				offloading := from.Offloading()
				exchange(t, from, open(t, receiver), sizes)
				if from.Offloading() != offloading {
					t.Error("offload was given up without cause")
				}
			})
		}
	}
}

func TestFailedOffloadResends(t *testing.T) {
	from, to := open(t, on(loopback4)), open(t, on(loopback4))
	// Without checksums the kernel refuses to segment, as a bad driver would.
	if err := unix.SetsockoptInt(from.Fd(), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1); err != nil {
		t.Fatal(err)
	}
	exchange(t, from, to, []int{50, 900, 900, 900, 1000, 1000})
	if from.Offloading() {
		t.Error("offload is still on")
	}
}

func TestRefusedDatagramSparesTheRest(t *testing.T) {
	for _, noOffload := range []bool{false, true} {
		c := on(loopback4)
		c.NoOffload = noOffload
		from, to := open(t, c), open(t, c)
		offloading := from.Offloading()
		w := NewWriter()
		w.Commit(10, netip.AddrPortFrom(loopback4, 0), netip.Addr{})
		w.Commit(10, netip.AddrPortFrom(loopback4, 0), netip.Addr{})
		w.Commit(20, to.LocalAddr(), netip.Addr{})
		if refused, err := w.Flush(from); refused != 2 || err == nil {
			t.Errorf("Flush = %d, %v; want 2 and an error", refused, err)
		}
		if got := receive(t, to, 1); len(got[0].Data) != 20 {
			t.Errorf("got %d bytes, want 20", len(got[0].Data))
		}
		if from.Offloading() != offloading {
			t.Error("a bad address turned offload off")
		}
	}
}

func TestReplyComesFromTheAddressUsed(t *testing.T) {
	for _, wildcard := range []netip.Addr{{}, netip.IPv4Unspecified()} {
		server, client := open(t, on(wildcard)), open(t, on(loopback4))
		second := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), server.LocalAddr().Port())
		w := NewWriter()
		w.Commit(1, second, netip.Addr{})
		if _, err := w.Flush(client); err != nil {
			t.Fatal(err)
		}
		request := receive(t, server, 1)[0]
		w.Commit(1, request.From, request.To)
		if _, err := w.Flush(server); err != nil {
			t.Fatal(err)
		}
		if got := receive(t, client, 1)[0].From; got != second {
			t.Errorf("the reply came from %s, want %s", got, second)
		}
	}
}

func TestGroupRefusesASecondGroup(t *testing.T) {
	group, err := ListenGroup(on(loopback4), 3)
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range group {
		defer s.Close()
		if s.LocalAddr() != group[0].LocalAddr() {
			t.Errorf("%s is not %s", s.LocalAddr(), group[0].LocalAddr())
		}
	}
	if _, err := ListenGroup(Config{Listen: group[0].LocalAddr()}, 3); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("a second group got %v, want EADDRINUSE", err)
	}
}

func TestOverflowIsCounted(t *testing.T) {
	c := on(loopback4)
	c.NoOffload = true
	from, to := open(t, c), open(t, c)
	if err := unix.SetsockoptInt(to.Fd(), unix.SOL_SOCKET, unix.SO_RCVBUF, 4096); err != nil {
		t.Fatal(err)
	}
	w, r := NewWriter(), NewReader()
	accounted := 0
	for _, burst := range []int{100, 1} { // the count rides on the next datagram
		for range burst {
			w.Commit(1000, to.LocalAddr(), netip.Addr{})
		}
		_, _ = w.Flush(from)
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(to.Fd()), Events: unix.POLLIN}}, 5000)
		batch, overflowed, _ := r.Read(to)
		accounted += len(batch) + int(overflowed)
	}
	if accounted != 101 {
		t.Errorf("%d datagrams were read or counted, want 101", accounted)
	}
}

func TestNoAllocations(t *testing.T) {
	from, to := open(t, on(loopback4)), open(t, Config{})
	destination := netip.AddrPortFrom(loopback4, to.LocalAddr().Port())
	w, r := NewWriter(), NewReader()
	received := 0
	allocations := testing.AllocsPerRun(100, func() {
		for range 10 {
			w.Commit(1400, destination, loopback4)
		}
		_, _ = w.Flush(from)
		batch, _, _ := r.Read(to)
		received += len(batch)
	})
	if allocations != 0 || received == 0 {
		t.Errorf("%v allocations a batch, %d datagrams", allocations, received)
	}
}
