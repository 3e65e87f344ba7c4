package transport

import (
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/calllane"
	"sprouttunnel/internal/congestion/control"
)

// timeFor returns how long bytes take at a rate.
func timeFor(bytes int, rate float64) time.Duration {
	return time.Duration(float64(bytes) / max(rate, 1) * float64(time.Second))
}

// meterMemory is the time over which a rate is averaged.
const meterMemory = time.Second

// A meter measures a rate over the last whole meterMemory and the part since.
type meter struct {
	start             time.Duration
	current, previous float64
}

func (m *meter) add(now time.Duration, amount float64) {
	if age := now - m.start; age >= 2*meterMemory {
		*m = meter{start: now}
	} else if age >= meterMemory {
		*m = meter{start: m.start + meterMemory, previous: m.current}
	}
	m.current += amount
}

func (m meter) rate(now time.Duration) float64 {
	m.add(now, 0)
	return (m.current + m.previous) / (meterMemory + max(now-m.start, 0)).Seconds()
}

type dropCounts struct{ invalid, malformed, incomplete, expired, thinned uint64 }

// Stats is a snapshot of a Path. QueuedBytes, Marked, Drops and Repair are its whole
// Conn's. Bytes include IPv4, UDP and the seal.
type Stats struct {
	Send, Receive Direction
	// RTT is the latest round trip, and MinRTT that with empty queues.
	RTT, MinRTT time.Duration
	// PathMTU is the largest IP datagram known to reach the peer.
	PathMTU int
	// QueuedBytes wait in the fair queue, and InFlight are unsettled.
	QueuedBytes int
	InFlight    int64
	// Marked counts the packets that left with Congestion Experienced.
	Marked uint64
	// StaleFeedback counts the reports ignored as out of date or impossible.
	StaleFeedback uint64
	Drops         Drops
	Repair        Repair
}

// Repair counts numbered packets.
type Repair struct {
	// Resent were sent again after a loss or a stall, and Copied on a second path at once.
	// Abandoned were given up before they were acknowledged.
	Resent, Copied, Abandoned uint64
	// Discarded arrived twice, or after they were given up.
	Discarded uint64
	// Recovered arrived after a later one, as a repair does.
	Recovered uint64
}

// A Direction is one way across the link. Rates are in bytes a second.
type Direction struct {
	Forecast, Rate float64
	// Loss is the share of the bytes lately sent that were lost.
	Loss float64
	// QueueDelay is how long the newest datagram waited on its way.
	QueueDelay time.Duration
	// PeakQueueDelay is the longest wait of the last second or so. In sending, an overdue report counts.
	PeakQueueDelay time.Duration
	// AccessDelay is how long a datagram usually waits when the queue is empty.
	AccessDelay time.Duration
	// Competing is set while other traffic holds the queue.
	Competing bool
	// Queue is the kind of queue that the network was last found to have.
	Queue calllane.Queue
	// Bytes and LostBytes count the main lane's datagrams, and Packets the IP packets of both lanes.
	Bytes, LostBytes, Packets uint64
	// Backlogged is the total time for which the sender had packets waiting, or repairs outstanding.
	Backlogged time.Duration
}

// Drops counts what was discarded, by reason.
type Drops struct {
	// QueueLimit packets were dropped from the head of the longest queue.
	QueueLimit uint64
	// QueueMemory packets found the queue's memory used up.
	QueueMemory uint64
	// Expired packets waited until they were of no use: for a peer that stayed
	// silent, or in a priority flow behind an outage.
	Expired uint64
	// Invalid packets were not IP, or were too large.
	Invalid uint64
	// Malformed frames came from the peer.
	Malformed uint64
	// Incomplete packets lost a fragment.
	Incomplete uint64
	// Thinned are TCP acknowledgements that a bond left to a later one.
	Thinned uint64
}

func (c *Conn) stats(p *Path, now time.Duration) Stats {
	q := c.queue.Stats()
	sendRate, receiveRate, lostRate := p.out.sentRate.rate(now)+p.lane.sentRate.rate(now), p.in.receivedRate.rate(now)+p.lane.receivedRate.rate(now), p.in.loss.rate(now)
	return Stats{
		Send: Direction{
			Forecast: p.out.forecastRate, Rate: sendRate, QueueDelay: p.out.queued, AccessDelay: p.out.access,
			Loss:  min(p.out.loss.rate(now)/max(sendRate, 1), 1),
			Bytes: uint64(p.out.sent), LostBytes: uint64(p.out.lost), Packets: p.out.packets, Backlogged: p.sendBacklog.total,

			PeakQueueDelay: max(p.out.peakQueued.at(now), p.out.unanswered(now)-p.out.replyTime()), Competing: p.out.status.Competing && sendRate > 0,
			Queue: p.lane.out.Queue(),
		},
		Receive: Direction{
			Forecast: control.RateOf(&p.in.forecast), Rate: receiveRate, QueueDelay: p.in.queued, AccessDelay: p.in.access.mean,
			Loss:  lostRate / max(receiveRate+lostRate, 1),
			Bytes: p.in.bytes, LostBytes: uint64(p.in.ledger.lost), Packets: p.in.packets, Backlogged: p.receiveBacklog.total,

			PeakQueueDelay: p.in.peakQueued.at(now), Competing: p.in.competing && receiveRate > 0,
			Queue: p.lane.in.Queue(),
		},
		RTT: p.out.rtt, MinRTT: p.out.report.MinRTT,
		PathMTU:     p.mtu.estimate() + p.mtu.overhead,
		QueuedBytes: c.queue.Bytes(), InFlight: p.out.inFlight(),
		Marked: q.Marked, StaleFeedback: p.out.ignored.total,
		Repair: Repair{Resent: c.unacked.resent, Copied: c.unacked.copied, Abandoned: c.unacked.abandoned, Discarded: c.resequencer.duplicates, Recovered: c.resequencer.recovered},
		Drops: Drops{
			QueueLimit: q.DroppedLimit, QueueMemory: q.DroppedMemory, Expired: q.DroppedFlush + q.DroppedStale + c.drops.expired,
			Invalid: c.drops.invalid + q.DroppedSize, Malformed: c.drops.malformed, Incomplete: c.drops.incomplete,
			Thinned: c.drops.thinned,
		},
	}
}

// Flows returns up to n of the flows being sent, the busiest first.
func (c *Conn) Flows(now time.Duration, n int) []fairq.FlowStats { return c.queue.Flows(now, n) }
