package sim

import (
	"math"
	"math/rand/v2"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/measure"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/tcp"
	"sprouttunnel/internal/transport"
)

const (
	never = congestion.Never
	// hostLatency is how long a host takes to wake for a packet. Without it, a
	// reply would catch an opportunity that a real one just misses.
	hostLatency = 50 * time.Microsecond
)

// A way is a direction of travel.
type way int

const (
	down way = iota
	up
)

func (w way) reverse() way { return up - w }

// A carrier is one direction of one link.
type carrier struct {
	config link.Config
	link   *link.Link
	// early stands in for the link before time 0, so that connecting uses none of the trace.
	early pipe
	wire  *measure.Meter
}

// A path is everything on the way in one direction.
type path struct {
	// carrier is the first of carriers, and the only one that traffic outside the tunnel takes.
	*carrier
	carriers []*carrier
	// sender is the tunnel's end at the start of the path, or nil; tun leads to it.
	sender *end
	tun    pipe

	meters    *measure.Direction
	tcp       tcp.Stats
	forecast  []float64
	reordered int
}

type world struct {
	scenario Scenario
	window   measure.Window
	now      time.Duration
	rng      *rand.Rand
	paths    [2]path
	flows    []flow // flows[i] has number i+1
	sampleAt time.Duration
	stallAt  time.Duration
	scratch  [linkMTU]byte
	wrapped  [linkMTU]byte
}

// Run plays a scenario to its end.
func Run(s Scenario) (Result, error) {
	if err := s.Validate(); err != nil {
		return Result{}, err
	}
	w := &world{scenario: s, window: s.Window(), sampleAt: never}
	w.rng = rand.New(rand.NewPCG(s.Seed, 0))
	err := w.addLink(s.Down, s.Up)
	if err == nil && s.Second != nil {
		err = w.addLink(s.Second.Down, s.Second.Up)
	}
	if err != nil {
		return Result{}, err
	}
	for dir := range w.paths {
		p := &w.paths[dir]
		p.carrier, p.meters = p.carriers[0], measure.NewDirection(w.window, s.Step)
		p.meters.Wire = p.wire
	}
	if !s.Direct {
		if err := w.connect(); err != nil {
			return Result{}, err
		}
	}
	for _, l := range s.Loads {
		w.addLoad(l)
	}
	if s.Step > 0 {
		w.sampleAt = s.Step / 2
	}
	w.runUntil(w.window.To)
	return Result{Down: w.paths[down].result(), Up: w.paths[up].result()}, nil
}

func (w *world) addLink(down, up link.Config) error {
	down.Seed += w.rng.Uint64()
	up.Seed += w.rng.Uint64()
	links, err := link.NewPair(down, up)
	for dir, config := range []link.Config{down, up} {
		p := &w.paths[dir]
		p.carriers = append(p.carriers, &carrier{config: config, link: links[dir], wire: measure.NewMeter(w.window, w.scenario.Step)})
	}
	return err
}

func (w *world) runUntil(stop time.Duration) {
	for next := w.nextEvent(); next < stop; next = w.nextEvent() {
		w.now = max(w.now, next)
		if w.scenario.Stall > 0 && w.now >= w.stallAt {
			w.now += time.Duration(w.rng.Float64() * float64(w.scenario.Stall))
			w.stallAt = w.now + time.Duration(w.rng.ExpFloat64()*float64(time.Second))
		}
		w.step()
	}
	w.now = stop
}

func (w *world) nextEvent() time.Duration {
	next := w.sampleAt
	for i := range w.paths {
		p := &w.paths[i]
		next = min(next, p.tun.deadline())
		for _, c := range p.carriers {
			next = min(next, c.early.deadline(), min(c.link.Deadline(), never-hostLatency)+hostLatency)
		}
		if p.sender != nil {
			next = min(next, p.sender.wakeAt)
		}
	}
	for _, f := range w.flows {
		next = min(next, f.deadline())
	}
	return next
}

// step does everything that is due. Like the daemon, a tunnel's end takes a
// whole batch of packets before it sends.
func (w *world) step() {
	for dir := down; dir <= up; dir++ {
		for i, c := range w.paths[dir].carriers {
			c.early.drain(w.now, func(packet []byte) { w.arrive(dir, session.PathID(i), packet) })
			c.link.Advance(w.now-hostLatency, func(packet link.Packet) {
				c.wire.Arrived(packet.Sent, packet.Arrived, len(packet.Data))
				w.arrive(dir, session.PathID(i), packet.Data)
			})
		}
	}
	for _, f := range w.flows {
		if f.deadline() <= w.now {
			f.tick()
		}
	}
	for dir := down; dir <= up; dir++ {
		if p := &w.paths[dir]; p.sender != nil {
			p.tun.drain(w.now, p.sender.enqueue)
			p.sender.run()
		}
	}
	for w.now >= w.sampleAt && w.sampleAt < w.window.To {
		w.sample()
	}
}

// send takes a packet from an application.
func (w *world) send(dir way, packet []byte) {
	if w.scenario.WorkVPN && flowOf(packet, dir) != tunnelFlow {
		packet = w.wrap(dir, packet)
	}
	if p := &w.paths[dir]; p.sender != nil {
		p.tun.send(w.now+hostLatency, packet)
	} else {
		w.sendOutside(dir, packet)
	}
}

// sendOutside puts a packet straight on the first link.
func (w *world) sendOutside(dir way, packet []byte) { w.paths[dir].send(w.now, packet) }

func (c *carrier) send(now time.Duration, packet []byte) {
	switch {
	case now >= 0:
		c.link.Send(now, packet)
	case c.config.MTU == 0 || len(packet) <= c.config.MTU:
		c.early.send(now+c.config.Delay+c.config.Middlebox.DetourOf(packet)+hostLatency, packet)
	}
}

// arrive takes a packet off the link.
func (w *world) arrive(dir way, on session.PathID, packet []byte) {
	if flow := flowOf(packet, dir); flow == tunnelFlow || flow == callLaneFlow {
		marking := session.AddrPair{CallLane: flow == callLaneFlow, ECN: link.ECNOf(packet)}
		w.paths[dir.reverse()].sender.receive(session.Destination{AddrPair: marking, Path: on}, packet[udpHeader:])
	} else {
		w.deliver(dir, packet)
	}
}

// deliver hands a packet to its application.
func (w *world) deliver(dir way, packet []byte) {
	switch id := flowOf(packet, dir); id {
	case tunnelFlow:
	case workVPNFlow:
		w.deliver(dir, unwrap(packet))
	default:
		w.flows[id-1].receive(dir, packet)
	}
}

// mss returns the size of an application's TCP segments.
func (w *world) mss() int {
	mtu := transport.MTU
	if w.scenario.Direct {
		mtu = linkMTU
	}
	if w.scenario.WorkVPN {
		mtu -= wireGuardOverhead
	}
	return mtu - tcpHeader
}

// lateness draws how late a timer fires.
func (w *world) lateness() time.Duration {
	return time.Duration(w.rng.Float64() * float64(w.scenario.Jitter))
}

func (w *world) roundTrip(at time.Duration) time.Duration {
	return w.paths[down].config.DelayAt(at) + w.paths[up].config.DelayAt(at) + 4*hostLatency
}

func (w *world) sample() {
	w.sampleAt += w.scenario.Step
	s := Snapshot{Now: w.now, DownBacklog: w.paths[down].link.Backlog(w.now), UpBacklog: w.paths[up].link.Backlog(w.now)}
	if !w.scenario.Direct {
		client := w.paths[up].sender.session.Stats(w.paths[up].sender.now())
		s.Relay, s.Client, s.LastMove = w.paths[down].sender.stats(), client.Transport, client.LastMove
		for dir, rate := range []float64{s.Relay.Send.Forecast, s.Client.Send.Forecast} {
			w.paths[dir].forecast = append(w.paths[dir].forecast, math.Round(rate*8/1000)/1000)
		}
	}
	if w.scenario.Watch != nil {
		w.scenario.Watch(s)
	}
}

func (p *path) result() Direction {
	d := Direction{Figures: p.meters.Figures(p.config.Trace, p.config.Delay), CarrierDrops: p.link.Drops(), TCP: p.tcp, Reordered: p.reordered}
	if len(p.carriers) > 1 {
		d.Wire2Mbps = math.Round(p.carriers[1].wire.Mbps()*1000) / 1000
	}
	if p.sender != nil {
		d.Sender = p.sender.stats()
	}
	if d.Series != nil {
		d.Series.ForecastMbps = p.forecast
	}
	return d
}
