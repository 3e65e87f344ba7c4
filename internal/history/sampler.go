package history

import (
	"time"

	"sprouttunnel/internal/status"
)

// A sampler turns each snapshot's differences from the last into rows. It reads no clock.
type sampler struct {
	last   status.Snapshot
	lastAt time.Time
	// busy is set unless the last sample was idle, after which the recorder sleeps.
	busy  bool
	calls callTracker
}

// A sample is what one snapshot adds to the history.
type sample struct {
	rows *batch
	// busyBytes is the data used, if the tunnel carried any packet and not only its own keepalives.
	busyBytes uint64
	// idle says that nothing will change before the next packet.
	idle bool
}

func (s *sampler) sample(now time.Time, next status.Snapshot) sample {
	span := intervalFor(next)
	if s.busy {
		span = max(now.Sub(s.lastAt), time.Millisecond)
	}
	start := now.Add(-span).Round(time.Second)
	found := sample{rows: newBatch()}
	var total tally
	if next.Role == status.RoleRelay {
		total = s.sampleClients(now, start, span, next, found.rows)
	} else {
		total = s.sampleLinks(now, start, span, next, found.rows)
	}
	found.rows.addTally(start, wholeTunnel, total, tallyTables)
	if total.busy > 0 {
		found.busyBytes = total.bytes()
	}
	// A pause runs out, and a call ends, with no packet to say so.
	s.last, s.lastAt, s.busy = next, now, total.busy > 0 || next.PausedSeconds > 0 || s.calls.call != nil
	found.idle = !s.busy
	return found
}

// relayOf returns a client's only peer.
func relayOf(s status.Snapshot) status.Peer {
	if len(s.Peers) == 0 {
		return status.Peer{}
	}
	return s.Peers[0]
}

func pathNamed(p status.Peer, name string) (status.Path, bool) {
	for _, path := range p.Paths {
		if path.Name == name {
			return path, true
		}
	}
	return status.Path{}, false
}

func (s *sampler) sampleLinks(now, start time.Time, span time.Duration, next status.Snapshot, rows *batch) tally {
	was, is := relayOf(s.last), relayOf(next)
	busy := carriedPackets(was, is)
	total := tally{send: used(was.Send, is.Send), receive: used(was.Receive, is.Receive)}
	if busy {
		total.measure(span, is.RTTSeconds, is.Send, is.Receive)
	}
	for _, path := range is.Paths {
		before, _ := pathNamed(was, path.Name)
		t := tally{send: used(before.Send, path.Send), receive: used(before.Receive, path.Receive)}
		// A link that takes over another's path also takes over its counters.
		t.send.limit(total.send)
		t.receive.limit(total.receive)
		if busy && t.bytes() > 0 {
			t.measure(span, path.RTTSeconds, path.Send, path.Receive)
		}
		rows.addTally(start, path.Name, t, tallyTables)
	}
	for _, e := range clientEvents(s.last, next) {
		e.Time = now.Truncate(time.Millisecond)
		rows.addEvent(e)
	}
	if sec, judged := s.calls.observe(start, span, s.last, next, rows); judged {
		total.callSamples = 1
		total.callDelay = microseconds(max(sec.send.delay, sec.receive.delay))
		total.worstCallDelay = microseconds(max(sec.send.worstDelay, sec.receive.worstDelay))
	}
	return total
}

// clientID is enough of a public key to tell a relay's clients apart: 72 bits.
func clientID(publicKey string) string { return publicKey[:min(len(publicKey), 12)] }

func (s *sampler) sampleClients(now, start time.Time, span time.Duration, next status.Snapshot, rows *batch) (total tally) {
	earlier := make(map[string]*status.Peer, len(s.last.Peers))
	for i, p := range s.last.Peers {
		earlier[p.PublicKey] = &s.last.Peers[i]
	}
	for _, is := range next.Peers {
		var was status.Peer
		if p := earlier[is.PublicKey]; p != nil {
			was = *p
		}
		id := clientID(is.PublicKey)
		t := tally{send: directionTally{bytes: rise(was.Send.Bytes, is.Send.Bytes)}, receive: directionTally{bytes: rise(was.Receive.Bytes, is.Receive.Bytes)}}
		rows.addTally(start, id, t, []table{minutesTable, daysTable})
		if total.add(t); carriedPackets(was, is) {
			total.busy = uint64(span.Milliseconds())
		}
		if connected := is.State == status.StateConnected; connected != (was.State == status.StateConnected) {
			e := Event{Time: now.Truncate(time.Millisecond), Kind: Disconnected, Client: id}
			if connected {
				e.Kind = Connected
			}
			rows.addEvent(e)
		}
	}
	return total
}

func carriedPackets(was, is status.Peer) bool {
	return rise(was.Send.Packets, is.Send.Packets)+rise(was.Receive.Packets, is.Receive.Packets) > 0
}

// rise returns how much a counter grew. One that fell has started again.
func rise(was, is uint64) uint64 {
	if is < was {
		return is
	}
	return is - was
}

func used(was, is status.Direction) directionTally {
	return directionTally{bytes: rise(was.Bytes, is.Bytes), lostBytes: rise(was.LostBytes, is.LostBytes)}
}

func (d *directionTally) limit(to directionTally) {
	d.bytes, d.lostBytes = min(d.bytes, to.bytes), min(d.lostBytes, to.lostBytes)
}

// measure adds the readings that mean something only while packets move.
func (t *tally) measure(span time.Duration, rtt float64, send, receive status.Direction) {
	t.busy, t.samples, t.rtt = uint64(span.Milliseconds()), 1, microseconds(rtt)
	t.send.measure(send)
	t.receive.measure(receive)
}

func (d *directionTally) measure(from status.Direction) {
	d.forecast, d.delay, d.worstDelay = whole(from.ForecastBitsPerSecond), microseconds(queueDelay(from)), microseconds(from.PeakQueueDelaySeconds)
}

// queueDelay is the newest datagram's, unless that came before the last second.
func queueDelay(d status.Direction) float64 { return min(d.QueueDelaySeconds, d.PeakQueueDelaySeconds) }
