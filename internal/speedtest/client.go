package speedtest

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"sprouttunnel/internal/session"
)

const (
	// connectTimeout allows several handshakes, and a radio that must wake.
	connectTimeout = 3 * time.Second
	// turnaround is allowed for an order to reach the relay and its report to come back.
	turnaround = 700 * time.Millisecond
	// goodbyes are the frames that tell the relay to stop. If all are lost, maxSilence does.
	goodbyes = 3
)

var (
	errNoAnswer = errors.New("the relay does not answer")
	errStalled  = errors.New("the link stalled for too long")
	errRestart  = errors.New("the relay restarted")
	errHourly   = fmt.Errorf("the relay sends each client at most %d GB of speed tests in an hour: wait, or lower --max-data", hourlyBytes/1_000_000_000)
)

// A visit is the client's end of a series of phases over one way to the relay.
// With no phases it only learns where the relay listens inside the tunnel. Drive
// it like a session until done.
type visit struct {
	end
	// sessions are those of the call's lane and then the load's.
	sessions []*session.Client
	epoch    time.Duration
	// until is when it must have ended.
	until time.Duration
	// phases are those still to begin, and outcomes those of the finished.
	phases   []order
	outcomes []outcome
	err      error
	// goodbyesLeft counts down once it is leaving.
	goodbyesLeft int
}

// An outcome is each end's last frame of a phase.
type outcome struct{ client, relay frame }

func newVisit(now, until time.Duration, keys session.ClientConfig, relay netip.AddrPort, phases []order) (*visit, error) {
	v := &visit{end: end{sends: up, frameAt: never}, epoch: now, until: until - now, phases: phases, goodbyesLeft: goodbyes}
	lanes := []session.Lane{session.LaneTestCall, session.LaneTestLoad}
	for _, lane := range lanes[:min(len(lanes), 1+len(phases))] {
		keys.Lane, keys.Service, keys.Endpoints = lane, v, []netip.AddrPort{relay}
		s, err := session.NewClient(keys, now)
		if err != nil {
			return nil, err
		}
		v.sessions = append(v.sessions, s)
	}
	return v, nil
}

func (v *visit) Open(_ time.Duration, lane session.Lane, overhead int) session.Conn {
	v.overhead = overhead
	return conn{v, lane, &v.epoch, &v.overhead}
}

func (v *visit) closed(session.Lane) {
	if v.heard {
		v.leave(errRestart)
	}
}

func (v *visit) receiveFrame(now time.Duration, f *frame) {
	if v.isNews(f) {
		v.hear(now, f)
	}
}

// leave keeps the first reason, which is nil if every phase has finished.
func (v *visit) leave(why error) {
	if !v.own.Leaving {
		v.err, v.own.Leaving, v.source, v.sink, v.started = why, true, nil, nil, false
		if v.frameAt == never {
			v.goodbyesLeft = 0
		}
	}
}

func (v *visit) done() bool { return v.goodbyesLeft <= 0 }

// step moves from phase to phase. Call it before polling the sessions, and at least every frameInterval.
func (v *visit) step(clock time.Duration) {
	now := clock - v.epoch
	if v.frameAt == never && !v.heard && !v.own.Leaving && v.connected(clock) {
		v.frameAt, v.heardAt = now, now
	}
	phase := v.own.Order.Phase
	finished := phase == 0 || v.own.Report.Final && v.peer.Order.Phase == phase && v.peer.Report.Final
	switch {
	case v.own.Leaving:
		v.goodbyesLeft--
		v.frameAt = now
	case !v.heard:
		if now >= min(connectTimeout, v.until) {
			v.leave(errNoAnswer)
		}
	case v.peer.Refused:
		v.leave(errHourly)
	case finished:
		if phase > 0 {
			v.outcomes = append(v.outcomes, outcome{v.own, v.peer})
		}
		v.beginNext(now)
	case now >= v.until || now >= v.heardAt+maxSilence:
		v.leave(errStalled)
	}
}

func (v *visit) connected(clock time.Duration) bool {
	for _, s := range v.sessions {
		stats := s.Stats(clock)
		if stats.Refused != nil {
			v.leave(stats.Refused)
		}
		if stats.State != session.Connected {
			return false
		}
	}
	return true
}

// beginNext lets a phase wait for its queue to empty for as long as the later ones can spare.
func (v *visit) beginNext(now time.Duration) {
	if len(v.phases) == 0 {
		v.leave(nil)
		return
	}
	o := v.phases[0]
	v.phases = v.phases[1:]
	o.Phase, o.Limit = v.own.Order.Phase+1, v.until-now-turnaround
	for _, later := range v.phases {
		o.Limit -= later.Length + turnaround
	}
	if o.Limit = min(o.Limit, maxLimit); o.Limit < o.Length/2 {
		v.leave(errStalled)
		return
	}
	o.Length = min(o.Length, o.Limit)
	v.begin(now, o)
}

// inside is where the relay says that it listens inside the tunnel.
func (v *visit) inside() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(v.peer.Address).Unmap(), v.peer.Port)
}

// used is what both ends have sent, with wrapping more bytes around each datagram.
func (v *visit) used(wrapping int64) int64 {
	return int64(v.own.Bytes) + int64(v.peer.Bytes) + wrapping*(int64(v.own.Datagrams)+int64(v.peer.Datagrams))
}

// figures takes the least delay to be the same each way, since the two clocks do not agree.
func (v *visit) figures() (f Figures) {
	if v.err != nil {
		f.Failure = v.err.Error()
	}
	delay := func(r report, least time.Duration) float64 { return max(0, r.Age-least+v.roundTrip()/2).Seconds() }
	transfer := func(sender, receiver frame, least time.Duration) *Transfer {
		r := receiver.Report
		if r.Span <= 0 {
			f.Failure = errStalled.Error()
			return nil
		}
		t := &Transfer{BitsPerSecond: 8 * float64(r.Payload) / r.Span.Seconds(), CallDelaySeconds: delay(r, least), CutShort: sender.Spent}
		t.DelayStillRising = sender.Rising || !r.Complete
		return t
	}
	for _, o := range v.outcomes {
		switch o.client.Order.Load {
		case idle:
			f.IdleDelaySeconds = max(delay(o.client.Report, v.own.Least), delay(o.relay.Report, v.peer.Least))
		case down:
			f.Download = transfer(o.relay, o.client, v.own.Least)
		case up:
			f.Upload = transfer(o.client, o.relay, v.peer.Least)
		}
	}
	return f
}
