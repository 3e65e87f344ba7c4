package tundev_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/tundev"
)

const name = "tun0"

var (
	near = netip.MustParseAddrPort("192.0.2.1:4000")
	far  = netip.MustParseAddrPort("192.0.2.2:4000")
)

func TestMain(m *testing.M) { testbed.RunTests(m.Run) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// create makes a device that is up, in a namespace of its own.
func create(t *testing.T, c tundev.Config) (host *testbed.Host, queues []*tundev.Queue) {
	t.Helper()
	host, err := testbed.NewHost("host")
	check(t, err)
	t.Cleanup(host.Close)
	c.Name = name
	check(t, host.Do(func() (err error) { queues, err = tundev.Create(c); return err }))
	for _, q := range queues {
		t.Cleanup(q.Close)
	}
	check(t, host.AddAddress(name, "192.0.2.1/24"))
	check(t, host.SetUp(name, true))
	return host, queues
}

// sendInBulk sends payload from near to far as datagrams of the given size.
func sendInBulk(t *testing.T, host *testbed.Host, payload []byte, size int) *net.UDPConn {
	t.Helper()
	conn, err := host.ListenUDP(near)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	raw, err := conn.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, size) }))
	check(t, err)
	_, err = conn.WriteToUDPAddrPort(payload, far)
	check(t, err)
	return conn
}

// read returns the next IPv4 packets or error from any queue.
func read(t *testing.T, queues []*tundev.Queue) (*tundev.Queue, [][]byte, error) {
	t.Helper()
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		for _, q := range queues {
			if packets, err := q.Read(); err != nil || len(packets) > 0 && packets[0][0]>>4 == 4 {
				return q, packets, err
			}
		}
	}
	t.Fatal("no packet came")
	return nil, nil, nil
}

func TestBulkIsSplitAndMerged(t *testing.T) {
	const size, count = 1000, 20
	payload := make([]byte, size*count)
	for i := range payload {
		payload[i] = byte(i / 7)
	}
	for _, c := range []tundev.Config{{MTU: 1420, Queues: 1}, {MTU: 1420, Queues: 3}, {MTU: 1420, Queues: 2, NoOffload: true}} {
		t.Run(fmt.Sprintf("queues=%d/offload=%t", c.Queues, !c.NoOffload), func(t *testing.T) {
			host, queues := create(t, c)
			conn := sendInBulk(t, host, payload, size)
			for seen := 0; seen < count; {
				q, packets, err := read(t, queues)
				check(t, err)
				for _, p := range packets {
					// Swapping the addresses leaves both checksums right.
					*(*[4]byte)(p[12:]), *(*[4]byte)(p[16:]) = [4]byte(p[16:]), [4]byte(p[12:])
					q.Write(p)
					seen++
				}
				_, err = q.Flush(0)
				check(t, err)
			}
			check(t, conn.SetReadDeadline(time.Now().Add(10*time.Second)))
			buffer := make([]byte, 2*size)
			for i := range count {
				n, err := conn.Read(buffer)
				check(t, err)
				if !bytes.Equal(buffer[:n], payload[i*size:][:size]) {
					t.Fatalf("datagram %d came back changed", i)
				}
			}
		})
	}
}

func TestRepliesComeByTheQueueThatAFlushNames(t *testing.T) {
	host, queues := create(t, tundev.Config{MTU: 1420, Queues: 3})
	conn := sendInBulk(t, host, []byte("hello"), 5)
	_, packets, err := read(t, queues)
	check(t, err)
	request := bytes.Clone(packets[0])
	*(*[4]byte)(request[12:]), *(*[4]byte)(request[16:]) = [4]byte(request[16:]), [4]byte(request[12:])
	for named := range queues {
		queues[0].Write(request)
		_, err = queues[0].Flush(named)
		check(t, err)
		_, err = conn.WriteToUDPAddrPort([]byte("reply"), far)
		check(t, err)
		if q, _, err := read(t, queues); err != nil || q != queues[named] {
			t.Errorf("the reply came by queue %d with %v, want queue %d", slices.Index(queues, q), err, named)
		}
	}
}

func TestSecondCreateIsRefused(t *testing.T) {
	host, _ := create(t, tundev.Config{MTU: 1420, Queues: 2})
	for _, taken := range []string{name, "lo"} {
		err := host.Do(func() error {
			_, err := tundev.Create(tundev.Config{Name: taken, MTU: 1420, Queues: 2})
			return err
		})
		if !errors.Is(err, tundev.ErrExists) {
			t.Errorf("%s: got %v, want ErrExists", taken, err)
		}
	}
}

func TestRaisedMTULosesOnlyThePacket(t *testing.T) {
	host, queues := create(t, tundev.Config{MTU: 9000, Queues: 1})
	conn := sendInBulk(t, host, make([]byte, 16000), 8000)
	if _, packets, err := read(t, queues); err == nil || errors.Is(err, tundev.ErrGone) || len(packets) > 0 {
		t.Fatalf("got %d packets and %v", len(packets), err)
	}
	_, err := conn.WriteToUDPAddrPort([]byte("small"), far)
	check(t, err)
	for {
		if _, packets, _ := read(t, queues); len(packets) == 1 && bytes.HasSuffix(packets[0], []byte("small")) {
			return
		}
	}
}

func TestRefusedWritesAreCounted(t *testing.T) {
	_, queues := create(t, tundev.Config{MTU: 1420, Queues: 1})
	for range 3 {
		queues[0].Write([]byte("\x00 is no IP version"))
	}
	if refused, err := queues[0].Flush(0); refused != 3 || err == nil {
		t.Errorf("Flush = %d, %v; want 3 and an error", refused, err)
	}
}

func TestDeletionIsNoticed(t *testing.T) {
	host, queues := create(t, tundev.Config{MTU: 1420, Queues: 2})
	check(t, host.Do(func() error { return netlink.LinkDel(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}}) }))
	if _, _, err := read(t, queues); !errors.Is(err, tundev.ErrGone) {
		t.Errorf("got %v, want ErrGone", err)
	}
}
