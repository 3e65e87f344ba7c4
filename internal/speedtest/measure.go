package speedtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"sprouttunnel/internal/session"
	"sprouttunnel/internal/transport"
	"sprouttunnel/internal/udp"
)

const (
	// timeLimit leaves a second of the promised thirty for the command itself.
	timeLimit = 29 * time.Second
	// tunnelTime bounds the tunnel's part of it.
	tunnelTime = 15 * time.Second
	// The tunnel needs seconds to find a link's rate. Without it, a queue takes as long to empty as to fill.
	idleLength, tunnelLength, directLength = time.Second, 5500 * time.Millisecond, 3500 * time.Millisecond
	// usualTime only scales the progress.
	usualTime = 2*idleLength + 2*tunnelLength + 3*directLength

	// directPacket crosses nearly every path, and wastes under 1% more than a full packet does.
	directPacket = 1280
	// tunnelWrapping is the most that the tunnel adds to a packet, over IPv6 or TCP.
	tunnelWrapping = 130
	// maxAckPacket is an acknowledgement with every block, over IPv6.
	maxAckPacket = 120
	// callBytes covers the calls and the handshakes of a whole test.
	callBytes = 1_200_000
	// downloadShare of each half's data is for the download, as most links are faster that way.
	downloadShare = 0.6
)

// A way leads to the relay.
type way struct {
	Relay netip.AddrPort
	// Listen opens a socket that sends that way.
	Listen func() (*udp.Socket, error)
}

// A setup describes a test.
type setup struct {
	// Keys has the client's keys and nothing else.
	Keys session.ClientConfig
	// Direct has no Relay if the tunnel runs over TCP. The Relay of Tunnel is a
	// guess, for when the relay cannot be asked directly.
	Direct, Tunnel way
	// Link names Direct's interface, and PathMTU is the largest packet known to cross it.
	Link     string
	PathMTU  int
	MaxBytes int64
	// Queues, if set, returns the kinds of queue that the tunnel has found on Link.
	Queues func() (down, up string)
}

// plan returns the phases of one half of a test. The halves share the data as they do the time, and
// each packet is charged with an acknowledgement of its own.
func plan(maxBytes int64, length time.Duration, packetSize, wrapping int) []order {
	share := float64(length) / float64(tunnelLength+directLength)
	packets := share * float64(maxBytes-callBytes) / float64(packetSize+maxAckPacket+2*wrapping)
	return []order{
		{Load: idle, Length: idleLength},
		{Load: down, Length: length, PacketSize: uint16(packetSize), Packets: uint32(packets * downloadShare)},
		{Load: up, Length: length, PacketSize: uint16(packetSize), Packets: uint32(packets * (1 - downloadShare))},
	}
}

// measure runs a test. It fails only if it has no figures to show, and the last
// update is left to the caller.
func measure(ctx context.Context, c setup, show func(Update)) (*Result, error) {
	t := &test{setup: c, start: time.Now(), show: show}
	result := &Result{Link: c.Link, MaxBytes: c.MaxBytes}

	reachable := errNoAnswer
	if c.Direct.Relay.IsValid() {
		greeting, err := t.visit(ctx, c.Direct, "", connectTimeout, nil)
		if err != nil {
			return nil, err
		}
		if reachable = greeting.err; reachable == nil {
			c.Tunnel.Relay = greeting.inside()
		}
	}
	// The tunnel goes first, since the other half would leave it with a false idea of the link.
	inside, err := t.visit(ctx, c.Tunnel, "through the tunnel", time.Since(t.start)+tunnelTime, plan(c.MaxBytes, tunnelLength, transport.MTU, tunnelWrapping))
	if err != nil {
		return nil, err
	}
	result.Tunnel, result.UsedBytes = inside.figures(), inside.used(tunnelWrapping)
	if result.Tunnel.Download == nil {
		return nil, fmt.Errorf("cannot measure through the tunnel: %w; `sprouttunnel doctor` can say why", cmp.Or(inside.err, errStalled))
	}

	if c.Queues != nil {
		result.DownloadQueue, result.UploadQueue = c.Queues()
	}

	if reachable != nil {
		result.Direct.Failure = "no UDP gets through to the relay"
	} else {
		outside, err := t.visit(ctx, c.Direct, "without the tunnel", timeLimit, plan(c.MaxBytes, directLength, min(directPacket, cmp.Or(c.PathMTU, directPacket)), 0))
		if err != nil {
			return nil, err
		}
		result.Direct, result.UsedBytes = outside.figures(), result.UsedBytes+outside.used(0)
	}
	result.Seconds = time.Since(t.start).Seconds()
	result.Summary, result.Helps = summarize(result.Direct, result.Tunnel)
	return result, nil
}

// A test is one call of measure.
type test struct {
	setup
	start   time.Time
	show    func(Update)
	shownAt time.Duration
}

// visit fails for a reason that ends the whole test. Any other is in the visit.
func (t *test) visit(ctx context.Context, by way, how string, until time.Duration, phases []order) (*visit, error) {
	v, err := newVisit(time.Since(t.start), until, t.Keys, by.Relay, phases)
	if err != nil {
		return nil, err
	}
	if err := drive(ctx, v, t.start, by.Listen, func(now time.Duration) { t.progress(now, v, how) }); err != nil {
		return nil, err
	}
	if refusal, ok := errors.AsType[*session.Refusal](v.err); ok {
		return nil, fmt.Errorf("the relay will not run a speed test: %s", refusal.Reason)
	}
	if errors.Is(v.err, errHourly) {
		return nil, v.err
	}
	return v, ctx.Err()
}

func (t *test) progress(now time.Duration, v *visit, how string) {
	const interval = 250 * time.Millisecond
	if t.shownAt != 0 && now < t.shownAt+interval {
		return
	}
	phase := "Connecting"
	if o := v.own.Order; o.Phase > 0 {
		phase = [...]string{idle: "An idle call ", down: "A download ", up: "An upload "}[o.Load] + how
	}
	t.shownAt = now
	t.show(Update{Phase: phase, Done: min(0.99, float64(now)/float64(max(usualTime, now+time.Second))), MaxBytes: t.MaxBytes})
}
