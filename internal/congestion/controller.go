// Package congestion decides when the next datagram may leave.
//
// A controller sees sizes and times, never packets. It reads no clock and is
// not safe for concurrent use. Sizes are bytes on the link, with the outer IP
// and UDP headers.
package congestion

import (
	"math"
	"time"

	"sprouttunnel/forecast"
)

// Never is the time of an event that only feedback can bring about.
const Never time.Duration = math.MaxInt64

// PacketBytes is what a controller that counts in packets takes one to weigh:
// a full Ethernet payload, as in the papers.
const PacketBytes = 1500

// ConversationLimit is the one-way delay past which a call suffers (ITU-T G.114).
const ConversationLimit = 150 * time.Millisecond

// A Controller paces one direction of a session. A new path gets a new one.
type Controller interface {
	// Sent records a datagram that left, including those that carry only
	// feedback and so did not ask SendAt.
	Sent(now time.Duration, bytes int)
	// Feedback records a report from the receiver. Reports come in order.
	Feedback(r *Report)
	// SendAt returns the earliest time at which the datagram may leave if no
	// more feedback comes: a time up to now for "go ahead", a later one at
	// which to ask again, or Never. The sender keeps sending heartbeats while
	// it is blocked, so lost bytes are always written off in the end.
	SendAt(now time.Duration, d Demand) time.Duration
}

// A Steward is a Controller that also looks after the fair queue and the delay
// baseline. Without one, the limit is what the forecast delivers over its life.
type Steward interface {
	// Link returns the link's usual rate in bytes a second, and the bytes that
	// may wait for it.
	Link() (rate float64, limit int64)
	// SentLight says that a packet of a light flow is leaving.
	SentLight(now time.Duration)
	// Rebases counts the times that the path's base delay was found to have risen.
	Rebases() int
	// Competing reports whether other traffic holds a queue on the path.
	Competing() bool
}

// RateOf returns a forecast's mean rate, in bytes a second.
func RateOf(f *forecast.Forecast) float64 {
	return float64(f[forecast.Ticks-1]) / forecast.Life.Seconds()
}

// A Demand describes the datagram that waits to leave.
type Demand struct {
	// Bytes is its size.
	Bytes int
	// InFlight is the bytes sent and not yet reported received or lost.
	InFlight int64
	// Light is set when its flow uses less than a fair share of the link.
	Light bool
}

// A Report is one feedback frame, set against what the sender remembers.
type Report struct {
	// Now is when it arrived.
	Now time.Duration
	// Received and Lost are the bytes settled since the last report.
	Received, Lost int64
	// InFlight is the bytes still unsettled.
	InFlight int64
	// RTT is the round trip of the newest datagram received, less the time that
	// the receiver held the report, and SentAt is when that datagram left.
	// RTT is zero when nothing has arrived since the last report.
	RTT, SentAt time.Duration
	// MinRTT is the path's round trip with empty queues.
	MinRTT time.Duration
	// Queued is how long the newest datagram received waited on its way.
	Queued time.Duration
	// Cut is the report's place on the sender's clock: with empty queues,
	// exactly what was sent before Cut would have been settled by it.
	Cut time.Duration
	// Backlog is the bytes sent before Cut that are not settled, and Overdue is
	// how long before Cut the first of them left.
	Backlog int64
	Overdue time.Duration
	// Forecast starts when the receiver wrote the report.
	Forecast forecast.Forecast
}
