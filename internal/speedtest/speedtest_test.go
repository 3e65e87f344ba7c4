package speedtest

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/tcp"
)

const (
	ms = time.Millisecond
	// headers are IPv4's and UDP's. The bench keeps the lane's index in the first byte.
	headers = 28
)

var (
	relayAddr  = netip.MustParseAddrPort("192.0.2.1:51900")
	insideAddr = netip.MustParseAddrPort("10.9.0.1:51900")
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func steady(mbps float64) link.Config {
	return link.Config{Trace: trace.Constant(mbps), Delay: 20 * ms}
}

// A bench steps a visit and a relay over an emulated link.
type bench struct {
	t        *testing.T
	now      time.Duration
	down, up *link.Link
	keys     session.ClientConfig
	acceptor *session.Acceptor
	relay    *session.Relay
	service  *relay
	visit    *visit
	// sent is the bytes that the client and the relay have put on the link.
	sent [2]int64
	buf  []byte
}

func newBench(t *testing.T, down, up link.Config) *bench {
	b := &bench{t: t, down: must(link.New(down)), up: must(link.New(up)), buf: make([]byte, headers+session.MaxDatagram)}
	b.keys = session.ClientConfig{PrivateKey: [32]byte{1: 1}, RelayKey: secure.NewIdentity([32]byte{1: 2}).Public(), Random: rand.NewChaCha8([32]byte{})}
	b.startRelay()
	return b
}

func (b *bench) startRelay() {
	b.service = newRelay(insideAddr).(*relay)
	b.acceptor = session.NewAcceptor(session.AcceptorConfig{PrivateKey: [32]byte{1: 2}, NewService: func() session.Service { return b.service }, Random: b.keys.Random})
	b.relay = must(b.acceptor.AddPeer(session.PeerConfig{PublicKey: secure.NewIdentity([32]byte{1: 1}).Public()}))
}

// start gives the visit the time that is usually left after the tunnel's.
func (b *bench) start(maxBytes int64) {
	b.visit = must(newVisit(b.now, b.now+16*time.Second, b.keys, relayAddr, plan(maxBytes, directLength, directPacket, 0)))
}

// relayNow differs from the client's clock.
func (b *bench) relayNow() time.Duration { return b.now + 1234*time.Second }

func (b *bench) send(end int, lane byte, n int) {
	b.buf[0] = lane
	b.sent[end] += int64(headers + n)
	[]*link.Link{b.up, b.down}[end].Send(b.now, b.buf[:headers+n])
}

func (b *bench) atRelay(p link.Packet) {
	from := session.AddrPair{Remote: netip.AddrPortFrom(netip.MustParseAddr("198.51.100.2"), 1000+uint16(p.Data[0]))}
	if _, ok := b.acceptor.Route(p.Data[headers:]); ok {
		b.relay.Receive(b.relayNow(), p.Data[headers:], from, nil)
	} else if initiation := b.acceptor.Screen(b.relayNow(), p.Data[headers:], from); initiation != nil {
		response, _ := b.acceptor.Answer(b.relayNow(), initiation)
		b.send(1, p.Data[0], copy(b.buf[headers:], response))
	}
}

// runFor steps by the millisecond, which is a trace's resolution.
func (b *bench) runFor(d time.Duration) {
	for end, out := b.now+d, b.buf[headers:]; b.now < end; b.now += ms {
		present := b.visit != nil && !b.visit.done()
		b.up.Advance(b.now, b.atRelay)
		b.down.Advance(b.now, func(p link.Packet) {
			if present {
				b.visit.sessions[p.Data[0]].Receive(b.now, p.Data[headers:], session.AddrPair{Remote: relayAddr}, nil)
			}
		})
		for n, to := b.relay.Poll(b.relayNow(), out); n > 0; n, to = b.relay.Poll(b.relayNow(), out) {
			b.send(1, byte(to.Remote.Port()-1000), n)
		}
		if b.relay.Deadline() <= b.relayNow() {
			b.t.Fatalf("at %v the relay would spin", b.now)
		}
		if !present {
			continue
		}
		b.visit.step(b.now)
		for i, s := range b.visit.sessions {
			for n, _ := s.Poll(b.now, out); n > 0; n, _ = s.Poll(b.now, out) {
				b.send(0, byte(i), n)
			}
		}
	}
}

func (b *bench) finish() Figures {
	for !b.visit.done() {
		if b.runFor(10 * ms); b.now-b.visit.epoch > b.visit.until+100*ms {
			b.t.Fatal("the visit overran")
		}
	}
	return b.visit.figures()
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if got < 0.9*want || got > 1.1*want {
		t.Errorf("%s is %.4g, want %.4g", what, got, want)
	}
}

func TestFiguresFollowFromTheLink(t *testing.T) {
	// A call lags by the path, most of a frame and the queue, which the buffer or the sender's window bounds.
	const unloaded = 0.020 + 0.019
	for name, c := range map[string]struct {
		down, up float64
		buffer   int
	}{
		"deep":       {20, 12, 0},
		"shallow":    {20, 5, 200_000},
		"slow":       {2, 1, 100_000},
		"asymmetric": {40, 2, 300_000},
	} {
		t.Run(name, func(t *testing.T) {
			down, up := steady(c.down), steady(c.up)
			down.Buffer, up.Buffer = c.buffer, c.buffer
			b := newBench(t, down, up)
			b.start(DefaultBytes)
			f := b.finish()
			near(t, "the idle delay", f.IdleDelaySeconds, unloaded+8*trace.OpportunityBytes/c.up/1e6/2) // Frames wait for their turn.
			for mbps, got := range map[float64]*Transfer{c.down: f.Download, c.up: f.Upload} {
				queue := float64(c.buffer)
				if c.buffer == 0 {
					queue = maxInFlight * 1280.0 / 1228
				}
				near(t, "the speed", got.BitsPerSecond, (mbps*1e6-85_000)*1228/1280)
				// A loss leaves Cubic 0.7 of the queue and the path, and it may not refill a short queue in the time that it has.
				full := unloaded + 8*queue/mbps/1e6
				if afterLoss := unloaded + 0.7*(full-unloaded) - 0.3*0.040; got.CallDelaySeconds < afterLoss || got.CallDelaySeconds > 1.1*full {
					t.Errorf("the delay is %.3f s, and a full queue's %.3f s", got.CallDelaySeconds, full)
				}
				if got.CutShort || got.DelayStillRising {
					t.Errorf("got %+v", got)
				}
			}
			near(t, "the data used", float64(b.visit.used(0)), float64(b.sent[0]+b.sent[1]))
			if b.visit.inside() != insideAddr {
				t.Errorf("the relay is at %v", b.visit.inside())
			}
		})
	}
}

func TestHardLinksGiveFiguresInTimeAndWithinTheData(t *testing.T) {
	lossy, stalling, radio := steady(30), steady(10), steady(25)
	lossy.Loss, lossy.Reorder, lossy.ReorderBy, lossy.Duplicate = 0.05, 0.02, 10*ms, 0.01
	stalling.Outages = []link.Span{{From: 3 * time.Second, To: 5 * time.Second}}
	radio.Delay = 300 * ms
	for name, c := range map[string]struct {
		link          link.Config
		maxBytes      int64
		short, rising bool
	}{
		"fast":      {steady(300), MinBytes, true, true},
		"very slow": {steady(0.5), DefaultBytes, false, true},
		"lossy":     {lossy, DefaultBytes, false, false},
		"stalling":  {stalling, DefaultBytes, false, false},
		"far":       {radio, DefaultBytes, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, c.link, c.link)
			b.start(c.maxBytes)
			f := b.finish()
			if f.Failure != "" || f.Download.BitsPerSecond <= 0 || f.Upload.BitsPerSecond <= 0 || f.Upload.CutShort != c.short || f.Upload.DelayStillRising != c.rising {
				t.Errorf("got %+v, %+v, %+v", f, f.Download, f.Upload)
			}
			if used := b.sent[0] + b.sent[1]; used > c.maxBytes/2 {
				t.Errorf("one half used %d bytes", used)
			}
		})
	}
}

func TestTheRelayFallsSilent(t *testing.T) {
	for name, c := range map[string]struct {
		end   func(*bench)
		after time.Duration
	}{
		"on a goodbye":             {func(b *bench) { b.visit.leave(nil) }, 50 * ms},
		"when the client vanishes": {func(b *bench) { b.visit = nil }, maxSilence + 100*ms},
	} {
		b := newBench(t, steady(10), steady(10))
		b.start(DefaultBytes)
		b.runFor(2 * time.Second)
		c.end(b)
		b.runFor(c.after)
		before := b.sent[1]
		if b.runFor(time.Second); before < 500_000 || b.sent[1] > before {
			t.Errorf("%s: it sent %d bytes, and then %d", name, before, b.sent[1]-before)
		}
	}
}

func TestAVisitSaysWhyItEnded(t *testing.T) {
	dead, cut := steady(10), steady(10)
	dead.Loss, cut.Blackouts = 1, []link.Span{{From: 2 * time.Second, To: time.Hour}}
	for want, c := range map[error]struct {
		link    link.Config
		meddles func(*bench)
	}{
		errNoAnswer: {dead, func(*bench) {}},
		errStalled:  {cut, func(*bench) {}},
		errRestart:  {steady(10), (*bench).startRelay},
		errHourly:   {steady(10), func(b *bench) { b.service.sent = hourlyBytes - 1_000_000 }},
	} {
		b := newBench(t, c.link, c.link)
		b.start(DefaultBytes)
		b.runFor(500 * ms)
		c.meddles(b)
		if f := b.finish(); !errors.Is(b.visit.err, want) || f.Download != nil {
			t.Errorf("got %v and %+v, want %v", b.visit.err, f, want)
		}
	}
}

func TestTheHourlyLimitPasses(t *testing.T) {
	b := newBench(t, steady(10), steady(10))
	b.service.sent, b.service.hourEnd = hourlyBytes, b.relayNow()
	b.start(2 * MinBytes)
	if f := b.finish(); f.Download == nil || b.service.sent < 1_000_000 {
		t.Errorf("got %+v, and the relay counts %d bytes", f, b.service.sent)
	}
}

// A client may go from TCP or IPv6 to IPv4 in the middle of a phase.
func TestASegmentFitsItsDatagramAfterTheHeadersShrink(t *testing.T) {
	const overTCP, overUDP = 82 + secure.Overhead, headers + secure.Overhead
	service, buf := newRelay(insideAddr), make([]byte, session.MaxDatagram-secure.Overhead)
	call, load := service.Open(0, session.LaneTestCall, overTCP), service.Open(0, session.LaneTestLoad, overTCP)
	f := frame{Order: order{Phase: 1, Load: down, PacketSize: 9000, Packets: 30, Length: time.Second, Limit: time.Second}}
	if err := call.Receive(0, buf[:f.put(buf)], nil); err != nil {
		t.Fatal(err)
	}
	load.Reset(0, overUDP)
	if n := load.Poll(ms, buf); n != len(buf) {
		t.Errorf("a segment has %d bytes, want %d", n, len(buf))
	}
}

// The fuzzer seldom finds acknowledgements that name segments in flight.
func TestAcknowledgementsThatLieHarmNothing(t *testing.T) {
	buf := make([]byte, session.MaxDatagram-secure.Overhead)
	for seed := range uint64(500) {
		random, service := rand.New(rand.NewPCG(seed, 0)), newRelay(insideAddr)
		call, load := service.Open(0, session.LaneTestCall, 52), service.Open(0, session.LaneTestLoad, 52)
		f := frame{Order: order{Phase: 1, Load: down, Packets: 2000, Length: maxLength, Limit: maxLimit}}
		var acked, highest int64
		sent, between := 0, func() int64 { return max(0, acked-2+random.Int64N(max(highest-acked, 0)+6)) }
		for now := time.Duration(0); now < maxLength; now += time.Duration(random.Int64N(int64(ms) << random.IntN(11))) {
			f.Sent = now
			if random.IntN(4) == 0 {
				acked = min(between(), highest+1)
			}
			ack := tcp.Ack{Next: acked, Echo: random.Uint32() >> random.IntN(32), NumBlocks: random.IntN(tcp.MaxBlocks + 1)}
			for i := range ack.NumBlocks {
				ack.Blocks[i] = tcp.Block{From: between(), To: between()}
			}
			if err := errors.Join(call.Receive(now, buf[:f.put(buf)], nil), load.Receive(now, buf[:putAck(buf, 1, &ack)], nil)); err != nil {
				t.Fatal(err)
			}
			for ; load.Poll(now, buf) > 0; sent++ {
				highest = max(highest, parseSegment(buf).Seq)
			}
			if load.Deadline() <= now {
				t.Fatalf("seed %d: at %v the relay would spin", seed, now)
			}
		}
		if sent == 0 || sent > int(f.Order.Packets) {
			t.Fatalf("seed %d: the relay sent %d packets", seed, sent)
		}
	}
}

func TestSummary(t *testing.T) {
	figures := func(mbps, down, up float64) Figures {
		return Figures{Download: &Transfer{BitsPerSecond: mbps, CallDelaySeconds: down}, Upload: &Transfer{BitsPerSecond: mbps, CallDelaySeconds: up}}
	}
	rising := figures(10, 3.8, 3.8)
	rising.Download.DelayStillRising = true
	for want, c := range map[string][2]Figures{
		"Beside a download, a call lags 1.9 s without the tunnel and 70 ms with it.":                                                       {figures(10, 1.9, 1), figures(9, 0.07, 0.07)},
		"Beside a download, a call lags at least 3.8 s without the tunnel and 70 ms with it.":                                              {rising, figures(9, 0.07, 0.07)},
		"Beside an upload, a call lags 900 ms without the tunnel and 70 ms with it, but the upload is 50% slower.":                         {figures(10, 0.06, 0.9), figures(5, 0.07, 0.07)},
		"The tunnel does not help on this link: beside a download, a call lags 60 ms without it and 45 ms with it.":                        {figures(10, 0.06, 0.06), figures(9, 0.045, 0.05)},
		"The tunnel makes calls worse on this link: beside an upload, a call lags 50 ms without it and 200 ms with it.":                    {figures(10, 0.05, 0.05), figures(9, 0.05, 0.2)},
		"Beside a download, a call lags 70 ms with the tunnel; there is nothing to compare that with, because the relay restarted.":        {{Failure: errRestart.Error()}, figures(9, 0.07, 0.07)},
		"The result is mixed: beside a download, a call lags 1.0 s without the tunnel and 50 ms with it, but beside an upload, a call lag": {figures(10, 1, 0.05), figures(9, 0.05, 0.2)},
	} {
		got, helps := summarize(c[0], c[1])
		if !strings.HasPrefix(got, want) || helps != (strings.HasPrefix(want, "Beside") && c[0].Failure == "") {
			t.Errorf("got %q and %v, want %q", got, helps, want)
		}
	}
}

// FuzzRelay sends a relay any plaintexts, 10 ms apart, each after a byte of length.
func FuzzRelay(f *testing.F) {
	buf := make([]byte, session.MaxDatagram)
	for _, load := range []direction{idle, down, up} {
		order := frame{Order: order{Phase: 1, Load: load, Packets: 30, Length: time.Second, Limit: 30 * ms}}
		seed := append([]byte{frameSize}, buf[:order.put(buf)]...)
		n := putAck(buf, 1, &tcp.Ack{Next: 2, NumBlocks: 2, Blocks: [3]tcp.Block{{From: 4, To: 1 << 30}, {From: 9, To: 3}}})
		seed = append(append(seed, byte(n)), buf[:n]...)
		f.Add(append(append(seed, loadHeader), buf[:putSegment(buf, 1, tcp.Segment{Seq: 7}, loadHeader)]...))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		service := newRelay(insideAddr)
		call, load := service.Open(0, session.LaneTestCall, 52), service.Open(0, session.LaneTestLoad, 52)
		for now := time.Duration(0); len(data) > 0; now += 10 * ms {
			plaintext := data[1:min(len(data), 1+int(data[0]))]
			data = data[1+len(plaintext):]
			for _, conn := range []session.Conn{call, load} {
				_ = conn.Receive(now, plaintext, nil)
				for sent := 0; conn.Poll(now, buf[:session.MaxDatagram-secure.Overhead]) > 0; sent++ {
					if sent*minPacket > 2*maxInFlight {
						t.Fatal("one message drew more than a window")
					}
				}
				if conn.Deadline() <= now {
					t.Fatal("the relay would spin")
				}
			}
		}
	})
}
