package sim

import (
	"math"
	"time"

	"sprouttunnel/internal/session"
	"sprouttunnel/internal/transport"
)

const (
	// tunnelFlow numbers the tunnel's own datagrams, and the pings that open it.
	tunnelFlow = 0
	// callLaneFlow numbers those of its call lane.
	callLaneFlow = workVPNFlow + 1
	// MainPort and CallLanePort are the laptop's ports for the two.
	MainPort, CallLanePort = firstPort + tunnelFlow, firstPort + callLaneFlow
	// The ends' clocks start here, so that no allowed offset makes one negative.
	maxClockOffset = 365 * 24 * time.Hour
	clockOrigin    = maxClockOffset + time.Hour
	// leadIn is the round trips before time 0 in which the tunnel carries pings.
	leadIn = 3
)

// A clock is one host's idea of the time.
type clock struct {
	origin time.Duration
	drift  float64
}

func (c clock) read(now time.Duration) time.Duration {
	return c.origin + now + time.Duration(float64(now)*c.drift)
}

// when returns a true time at which the clock has just reached local.
func (c clock) when(local time.Duration) time.Duration {
	since := local - c.origin
	now := since - time.Duration(math.Floor(float64(since)*c.drift/(1+c.drift)))
	for c.read(now) < local {
		now++
	}
	return now
}

// An end does for one side of the tunnel what the daemon's goroutine does.
type end struct {
	world   *world
	way     way // in which it sends
	clock   clock
	pair    *session.Pair
	session session.Session

	busy     bool // it took packets since it last sent
	deadline time.Duration
	wakeAt   time.Duration
	deliver  func([]byte)
	buf      [udpHeader + session.MaxDatagram]byte
}

// connect brings the tunnel up before time 0, and passes a few pings through it.
func (w *world) connect() error {
	s := w.scenario
	rtt := w.roundTrip(0) + 2*s.Jitter
	w.now = -leadIn * rtt
	clocks := [2]clock{down: {origin: clockOrigin}, up: {origin: clockOrigin + s.ClockOffset, drift: s.DriftPPM / 1e6}}
	config := session.PairConfig{Seed: s.Seed, Settings: s.Settings, ClientAhead: clocks[up].read(w.now) - clocks[down].read(w.now)}
	config.Links, config.Multipath, config.NoCallLane = len(w.paths[down].carriers), s.Multipath, s.NoCallLane
	pair, err := session.NewPair(config, clocks[down].read(w.now))
	if err != nil {
		return err
	}
	for i, own := range []session.Session{down: pair.Relay, up: pair.Client} {
		dir := way(i)
		w.paths[dir].sender = &end{
			world: w, way: dir, clock: clocks[dir], pair: pair, session: own, deadline: never, wakeAt: w.now,
			deliver: func(packet []byte) { w.deliver(dir.reverse(), packet) },
		}
	}
	for round := leadIn; round > 0; round-- {
		w.runUntil(-time.Duration(round) * rtt)
		for dir := down; dir <= up; dir++ {
			ping := w.scratch[:udpHeader+minStreamPayload]
			putHeaders(ping, dir, tunnelFlow, protoUDP, 0)
			w.send(dir, ping)
		}
	}
	w.runUntil(0)
	return nil
}

func (e *end) now() time.Duration { return e.clock.read(e.world.now) }

func (e *end) stats() transport.Stats { return e.session.Stats(e.now()).Transport }

func (e *end) enqueue(packet []byte) {
	e.busy = true
	e.session.Enqueue(e.now(), packet)
}

func (e *end) receive(on session.Destination, datagram []byte) {
	e.busy = true
	if e.way == up {
		e.session.Receive(e.now(), datagram, session.AddrPair{Remote: e.pair.RelayAddr, ECN: on.ECN}, e.deliver)
	} else if response := e.pair.ToRelayOn(on, e.now(), datagram, e.deliver); response != nil {
		e.transmit(on, copy(e.buf[udpHeader:], response))
	}
}

// transmit sends the datagram that is in buf.
func (e *end) transmit(on session.Destination, size int) {
	packet := e.buf[:udpHeader+size]
	flow := tunnelFlow
	if on.CallLane {
		flow = callLaneFlow
	}
	putHeaders(packet, e.way, flow, protoUDP, byte(on.ECN))
	e.world.paths[e.way].carriers[on.Path].send(e.world.now, packet)
}

// run sends what may be sent, and sets the timer.
func (e *end) run() {
	w := e.world
	if !e.busy && w.now < e.wakeAt {
		return
	}
	e.busy = false
	now := e.now()
	for {
		size, to := e.session.Poll(now, e.buf[udpHeader:])
		if size == 0 {
			break
		}
		e.transmit(to, size)
	}
	for more := true; more; {
		_, more = e.session.NextEvent() // the addresses never change, so none needs an answer
	}
	switch deadline := e.session.Deadline(); {
	case deadline == never:
		e.deadline, e.wakeAt = never, never
	case deadline != e.deadline || e.wakeAt <= w.now:
		e.deadline = deadline
		e.wakeAt = max(e.clock.when(deadline), w.now+time.Microsecond) + w.lateness()
	}
}
