package congestion

import "time"

// A contestSender is the sender of Stanford's congestion-control contest, on
// which Rocinante and its baselines run: a window, and one datagram more
// whenever it has waited a timeout with no acknowledgment.
type contestSender struct {
	packetWindow
	timeout time.Duration
	waiting time.Duration // since when
	echoed  time.Duration // when the last datagram acknowledged had left
	cleared bool          // SendAt said to go ahead, so the next datagram is data
}

func newContestSender(window float64, timeout, now time.Duration) contestSender {
	return contestSender{packetWindow: packetWindow{window}, timeout: timeout, waiting: now, echoed: now}
}

func (c *contestSender) SendAt(now time.Duration, d Demand) time.Duration {
	at := c.waiting + c.timeout
	if d.InFlight < PacketBytes/2 || packetsIn(d.InFlight+int64(d.Bytes)) <= c.packets {
		at = now
	}
	c.cleared = c.cleared || at <= now
	return at
}

func (c *contestSender) Sent(now time.Duration, _ int) {
	if c.cleared {
		c.waiting, c.cleared = now, false
	}
}

// eachAck restarts the timeout and replays a report packet by packet. Packets
// that arrived together left at different times, taken to be evenly spaced,
// so the earlier ones had longer round trips than the one reported.
func (c *contestSender) eachAck(r *Report, handle func(ack Report)) {
	if r.RTT <= 0 {
		return
	}
	acks := acksIn(r.Received)
	// A longer gap between sends is a pause, and says nothing of the queue.
	spacing := min(max(r.SentAt-c.echoed, 0), r.RTT) / time.Duration(acks)
	c.waiting, c.echoed = r.Now, r.SentAt
	ack := Report{Now: r.Now, Received: r.Received / acks, MinRTT: r.MinRTT}
	for later := acks - 1; later >= 0; later-- {
		ack.RTT, ack.InFlight = r.RTT+spacing*time.Duration(later), r.InFlight+later*ack.Received
		handle(ack)
	}
}
