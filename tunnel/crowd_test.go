package tunnel

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/transport"
	"sprouttunnel/internal/udp"
)

// A crowd is many clients of one relay, which echoes their packets. They are
// bare sessions that the test steps, so that they cost little beside the relay.
type crowd struct {
	relay   *end
	members []*member
	// echoed counts the packets that each of the relay's loops has handled.
	echoed []atomic.Int64

	reader   *udp.Reader
	writer   *udp.Writer
	fds      []unix.PollFd
	returned int
	deliver  func([]byte)
}

type member struct {
	session *session.Client
	socket  *udp.Socket
	packet  []byte
}

func newCrowd(t testing.TB, clients int, options ...func(*config.Relay)) (*crowd, []identity) {
	settings := relayConfig()
	for _, option := range options {
		option(settings.Relay)
	}
	ids := make([]identity, clients)
	for i := range ids {
		ids[i] = newIdentity(i + 1)
	}
	loops := runtime.GOMAXPROCS(0)
	c := &crowd{
		relay: startRelayOn(t, settings, loops, nil), echoed: make([]atomic.Int64, loops),
		reader: udp.NewReader(), writer: udp.NewWriter(),
	}
	c.deliver = func([]byte) { c.returned++ }
	for i, d := range c.relay.devices {
		echo := func(p []byte) {
			*(*[4]byte)(p[12:]), *(*[4]byte)(p[16:]) = [4]byte(p[16:]), [4]byte(p[12:])
			d.inject(p)
			c.echoed[i].Add(1)
		}
		if err := c.relay.loopGroup.loops[i].call(t.Context(), func() { d.sink = echo }); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(c.dismiss)
	return c, ids
}

// admit replaces the members with new ones, and has each exchange a packet.
func (c *crowd) admit(t testing.TB, ids []identity) {
	c.dismiss()
	for _, id := range ids {
		c.join(id, congestion.Settings{})
	}
	c.exchange(t, c.members, waitTimeout)
}

// join adds a member, which connects as the crowd steps.
func (c *crowd) join(id identity, settings congestion.Settings) *member {
	m := &member{
		socket: must(udp.Listen(udp.Config{Listen: netip.AddrPortFrom(loopback, 0)})),
		packet: udpPacket(id.ip4, server4, 1000, 0),
		session: must(session.NewClient(session.ClientConfig{
			PrivateKey: id.key, RelayKey: relayKey.Public(), Endpoints: []netip.AddrPort{c.relay.address()}, Settings: settings,
		}, clockNow())),
	}
	c.members = append(c.members, m)
	c.fds = append(c.fds, unix.PollFd{Fd: int32(m.socket.Fd()), Events: unix.POLLIN})
	return m
}

// dismiss forgets the members. The relay keeps its sessions with them.
func (c *crowd) dismiss() {
	for _, m := range c.members {
		m.socket.Close()
		m.session.Close()
	}
	c.members, c.fds = nil, nil
}

// exchange sends a packet from each sender, and steps every member until the
// echoes are back.
func (c *crowd) exchange(t testing.TB, senders []*member, limit time.Duration) {
	c.returned = 0
	for _, m := range senders {
		m.session.Enqueue(clockNow(), m.packet)
	}
	for start := clockNow(); c.returned < len(senders); c.step() {
		if clockNow()-start > limit {
			t.Fatalf("%d of %d packets came back", c.returned, len(senders))
		}
	}
}

func (c *crowd) step() {
	for _, m := range c.members {
		for !c.writer.Full() {
			n, to := m.session.Poll(clockNow(), c.writer.Buffer())
			if n == 0 {
				break
			}
			c.writer.Commit(n, to.Remote, to.Local)
		}
		_, _ = c.writer.Flush(m.socket)
	}
	_, _ = unix.Poll(c.fds, 1)
	for i, m := range c.members {
		if c.fds[i].Revents != 0 {
			batch, _, _ := c.reader.Read(m.socket)
			for _, d := range batch {
				m.session.Receive(clockNow(), d.Data, session.AddrPair{Remote: d.From}, c.deliver)
			}
		}
	}
}

// nearTimers counts the relay's timers that are due within a minute.
func (c *crowd) nearTimers(t testing.TB) (n int) {
	for _, l := range c.relay.loopGroup.loops {
		err := l.call(t.Context(), func() {
			for _, a := range l.schedule {
				if a.at < l.now+time.Minute {
					n++
				}
			}
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return n
}

// populate connects every client and lets it fall idle. It returns the relay's
// memory for each.
func (c *crowd) populate(t testing.TB, ids []identity) (bytesEach float64) {
	before := liveHeap()
	if err := c.relay.Reload(t.Context(), relayConfig(ids...)); err != nil {
		t.Fatal(err)
	}
	for group := range slices.Chunk(ids, 50) {
		c.admit(t, group)
		eventually(t, "the relay's timers to stop", func() bool { c.step(); return c.nearTimers(t) == 0 })
	}
	c.dismiss()
	return (liveHeap() - before) / float64(len(ids))
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func TestPacketsAllocateNothing(t *testing.T) {
	if raceDetector {
		t.Skip("the race detector makes pools forget")
	}
	c, ids := newCrowd(t, 4)
	c.populate(t, ids)
	c.admit(t, ids)
	// The average is rounded down, which passes over a rare growth of a buffer.
	if n := testing.AllocsPerRun(300, func() { c.exchange(t, c.members, waitTimeout) }); n != 0 {
		t.Errorf("%v allocations for %d round trips", n, len(ids))
	}
}

func processorTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t)
	return time.Duration(t.Nano())
}

// BenchmarkRelay measures the cost of a packet's way to a relay and back, at
// both ends together, while a tenth of the relay's clients are active.
func BenchmarkRelay(b *testing.B) {
	for _, clients := range []int{100, 1000} {
		b.Run(fmt.Sprint("clients=", clients), func(b *testing.B) {
			c, ids := newCrowd(b, clients)
			idleBytes := c.populate(b, ids)
			c.admit(b, ids[:clients/10])
			for i := range c.echoed {
				c.echoed[i].Store(0)
			}
			// Ten at a time in both sizes, so that batching favours neither.
			groups := slices.Collect(slices.Chunk(c.members, 10))
			all, fds, before := c.members, c.fds, processorTime()
			for turn := 0; b.Loop(); turn = (turn + 1) % len(groups) {
				c.members, c.fds = groups[turn], fds[10*turn:][:10]
				c.exchange(b, c.members, waitTimeout)
			}
			used := processorTime() - before
			c.members = all

			var total, busiest int64
			for i := range c.echoed {
				total, busiest = total+c.echoed[i].Load(), max(busiest, c.echoed[i].Load())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(used)/float64(total), "cpu-ns/echo")
			b.ReportMetric(idleBytes/1024, "KiB/idle-client")
			b.ReportMetric(float64(busiest)/float64(total), "busiest-loop-share")
		})
	}
}

// BenchmarkFlood has a relay take 100,000 flows for a client that has stopped
// answering. Another client exchanges a packet behind each burst of them.
func BenchmarkFlood(b *testing.B) {
	const flows, burst = 100_000, 32
	c, ids := newCrowd(b, 2)
	c.populate(b, ids)
	c.admit(b, ids[:1])
	flood := udpPacket(server4, ids[1].ip4, transport.MTU, 0)
	before := liveHeap()
	var trips []time.Duration
	for b.Loop() {
		for flow := 0; flow < flows; {
			d := c.relay.devices[len(trips)%len(c.relay.devices)]
			for range burst {
				binary.BigEndian.PutUint32(flood[20:], uint32(flow))
				if d.inject(flood) {
					flow++
				}
			}
			start := clockNow()
			c.exchange(b, c.members, waitTimeout)
			trips = append(trips, clockNow()-start)
		}
	}
	slices.Sort(trips)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(trips[len(trips)*95/100].Microseconds()), "bystander-p95-µs")
	b.ReportMetric((liveHeap()-before)/1024, "KiB-held")
}
