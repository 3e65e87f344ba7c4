package saturator

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session"
)

const (
	ms      = time.Millisecond
	headers = 20 + 8
	// tunnelLane stands for the client's running tunnel among the bench's senders.
	tunnelLane = session.LaneTunnel
)

// oftenRekeyed makes a short recording change its keys.
var oftenRekeyed = session.ClientConfig{RekeyInterval: 10 * time.Second}

var relayAddr = netip.MustParseAddrPort("192.0.2.1:51900")

// A bench records emulated links in virtual time. The first byte of a packet's
// stand-in for IP and UDP headers is its lane, which also names its source port.
type bench struct {
	t        testing.TB
	now      time.Duration
	config   Config
	recorder *Recorder
	tunnel   *session.Client // optional
	acceptor *session.Acceptor
	relay    *session.Relay
	service  *relay // the latest that the relay has made
	// down and up are the link under test, then the feedback link.
	down, up [2]*link.Link
	spent    int64
	buf      []byte
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func over(t *trace.Trace) link.Config { return link.Config{Trace: t, Delay: 20 * ms} }

func newBench(t testing.TB, down, up link.Config, c Config) *bench {
	c.Client = session.ClientConfig{
		PrivateKey: [32]byte{1: 1}, RelayKey: secure.NewIdentity([32]byte{1: 2}).Public(),
		Endpoints: []netip.AddrPort{relayAddr}, RekeyInterval: c.Client.RekeyInterval, Random: rand.NewChaCha8([32]byte{1}),
	}
	if c.MaxData == 0 {
		c.MaxData = MaxData
	}
	second := over(trace.Constant(5))
	b := &bench{
		t: t, config: c, recorder: must(NewRecorder(c, 0)), buf: make([]byte, headers+session.MaxDatagram),
		down: [2]*link.Link{must(link.New(down)), must(link.New(second))},
		up:   [2]*link.Link{must(link.New(up)), must(link.New(second))},
	}
	b.startRelay()
	return b
}

func (b *bench) startRelay() {
	newService := func() session.Service {
		b.service = NewRelay().(*relay)
		return b.service
	}
	b.acceptor = session.NewAcceptor(session.AcceptorConfig{PrivateKey: [32]byte{1: 2}, NewService: newService, Random: b.config.Client.Random})
	b.relay = must(b.acceptor.AddPeer(session.PeerConfig{PublicKey: secure.NewIdentity([32]byte{1: 1}).Public()}))
}

func (b *bench) send(links [2]*link.Link, lane session.Lane, n int) {
	b.buf[0] = byte(lane)
	b.spent += int64(headers + n)
	links[lane/session.LaneFeedback].Send(b.now, b.buf[:headers+n])
}

func (b *bench) atRelay(p link.Packet) {
	from := session.AddrPair{Remote: netip.AddrPortFrom(netip.MustParseAddr("198.51.100.2"), 1000+uint16(p.Data[0]))}
	if _, ok := b.acceptor.Route(p.Data[headers:]); ok {
		b.relay.Receive(b.now, p.Data[headers:], from, nil)
	} else if initiation := b.acceptor.Screen(b.now, p.Data[headers:], from); initiation != nil {
		response, _ := b.acceptor.Answer(b.now, initiation)
		b.send(b.down, session.Lane(p.Data[0]), copy(b.buf[headers:], response))
	}
}

func (b *bench) atClient(p link.Packet) {
	if lane := session.Lane(p.Data[0]); lane == tunnelLane {
		b.tunnel.Receive(b.now, p.Data[headers:], session.AddrPair{Remote: relayAddr}, nil)
	} else {
		b.recorder.Receive(b.now, lane, p.Data[headers:], relayAddr)
	}
}

func (b *bench) poll() (deadline time.Duration) {
	out := b.buf[headers:]
	for n, lane, _ := b.recorder.Poll(b.now, out); n > 0; n, lane, _ = b.recorder.Poll(b.now, out) {
		b.send(b.up, lane, n)
	}
	for n, to := b.relay.Poll(b.now, out); n > 0; n, to = b.relay.Poll(b.now, out) {
		b.send(b.down, session.Lane(to.Remote.Port()-1000), n)
	}
	deadline = b.relay.Deadline()
	if b.tunnel != nil {
		for n, _ := b.tunnel.Poll(b.now, out); n > 0; n, _ = b.tunnel.Poll(b.now, out) {
			b.send(b.up, tunnelLane, n)
		}
		deadline = min(deadline, b.tunnel.Deadline())
	}
	if !b.recorder.Done() {
		deadline = min(deadline, b.recorder.Deadline())
	}
	if deadline <= b.now {
		b.t.Fatalf("at %v the deadline is %v", b.now, deadline)
	}
	return deadline
}

func (b *bench) runTo(end time.Duration) {
	for b.now < end {
		b.now = min(end, b.poll(), b.down[0].Deadline(), b.down[1].Deadline(), b.up[0].Deadline(), b.up[1].Deadline())
		for i := range 2 {
			b.up[i].Advance(b.now, b.atRelay)
			b.down[i].Advance(b.now, b.atClient)
		}
	}
}

func (b *bench) finish() Result {
	b.t.Helper()
	for !b.recorder.Done() {
		b.runTo(b.now + 100*ms)
	}
	result, err := b.recorder.Result()
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

// wrongSeconds lists the seconds in which a direction is more than 5% and one
// packet from the truth. origin is the link's time at the start of the trace.
func wrongSeconds(d Direction, length time.Duration, truth *trace.Trace, origin time.Duration) (wrong []int) {
	got := make([]float64, length/time.Second+1)
	for _, at := range d.Opportunities(trace.OpportunityBytes) {
		got[at/time.Second]++
	}
	for s := range int(length / time.Second) {
		from := origin + time.Duration(s)*time.Second
		if want := float64(truth.Index(from+time.Second) - truth.Index(from)); math.Abs(got[s]-want) > max(0.05*want, 1) {
			wrong = append(wrong, s)
		}
	}
	return wrong
}

// compare returns the wrong seconds of both directions, and those of them that
// the recording does not itself point out.
func (b *bench) compare(r Result, down, up *trace.Trace) (wrong, unflagged []int) {
	for _, d := range []struct {
		got    Direction
		truth  *trace.Trace
		origin time.Duration
	}{{r.Down, down, b.recorder.client.start}, {r.Up, up, b.service.start}} {
		starved := d.got.StarvedSeconds()
		seconds := wrongSeconds(d.got, r.Length, d.truth, d.origin+LeadIn)
		wrong = append(wrong, seconds...)
		unflagged = append(unflagged, slices.DeleteFunc(seconds, func(s int) bool { return slices.Contains(starved, s) })...)
	}
	return wrong, unflagged
}

// A tally adds up recordings, both directions together.
type tally struct {
	seconds, wrong, unflagged int
	// backlogs has, for every 100 ms, how long a datagram would have waited.
	backlogs []time.Duration
}

func (y *tally) record(t testing.TB, down, up *trace.Trace, c Config) {
	b := newBench(t, over(down), over(up), c)
	for b.runTo(LeadIn); b.now < LeadIn+c.Duration; b.runTo(b.now + 100*ms) {
		y.backlogs = append(y.backlogs, timeToDrain(b.down[0], down, b.now), timeToDrain(b.up[0], up, b.now))
	}
	r := b.finish()
	wrong, unflagged := b.compare(r, down, up)
	missing := 2 * int(c.Duration/time.Second-r.Length/time.Second)
	y.seconds += 2 * int(c.Duration/time.Second)
	y.wrong += len(wrong) + missing
	y.unflagged += len(unflagged)
}

func timeToDrain(l *link.Link, t *trace.Trace, now time.Duration) time.Duration {
	return t.At(t.Index(now)+int64(l.Backlog(now)/trace.OpportunityBytes)) - now
}

// inBounds is the share of the time for which the backlog was within the paper's bounds.
func (y *tally) inBounds() float64 {
	inside := slices.DeleteFunc(slices.Clone(y.backlogs), func(d time.Duration) bool { return d < MinBacklog || d > MaxBacklog })
	return float64(len(inside)) / float64(len(y.backlogs))
}
