// Package control holds what the transport and a congestion controller tell
// each other. Sizes are bytes on the link, with the outer IP and UDP headers,
// and rates are bytes a second. It has no state.
package control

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

// RateOf returns a forecast's mean rate.
func RateOf(f *forecast.Forecast) float64 {
	return float64(f[forecast.Ticks-1]) / forecast.Life.Seconds()
}

// A Demand describes the datagram that waits to leave.
type Demand struct {
	// Bytes is its size.
	Bytes int
	// InFlight is the bytes sent and not yet reported received or lost.
	InFlight int64
	// Priority is set when its flow goes before bulk flows, and RealTime if that is also a call or the like.
	Priority, RealTime bool
}

// A Report is one feedback frame, set against what the sender remembers.
type Report struct {
	// Now is when it arrived.
	Now time.Duration
	// Received and Lost are the bytes settled since the last report.
	Received, Lost int64
	// Congested is set if Lost is congestion, and not random loss.
	Congested bool
	// RateLimit, unless zero, is the most to send through a policer, and
	// PriorityLimit the most that flows with priority may take.
	RateLimit, PriorityLimit float64
	// InFlight is the bytes still unsettled, and Waiting those in the fair queue.
	InFlight, Waiting int64
	// RTT is the round trip of the newest datagram received, less the time that
	// the receiver held the report, and SentAt is when that datagram left.
	// RTT is zero when nothing has arrived since the last report.
	RTT, SentAt time.Duration
	// MinRTT is the path's round trip with empty queues.
	MinRTT time.Duration
	// Queued is how long the newest datagram received waited on its way.
	Queued time.Duration
	// Access is how long a datagram usually waits even when the queue is empty, and AccessBack the same on the way back.
	Access, AccessBack time.Duration
	// Cut is the report's place on the sender's clock: with empty queues,
	// exactly what was sent before Cut would have been settled by it.
	Cut time.Duration
	// Backlog is the bytes sent before Cut that are not settled, and Overdue is
	// how long before Cut the first of them left.
	Backlog int64
	Overdue time.Duration
	// Stalled is the part of Overdue in which nothing arrived.
	Stalled time.Duration
	// Forecast starts when the receiver wrote the report.
	Forecast forecast.Forecast
	// Cautious is set if the forecast already leaves room for a call, as the first release's does.
	Cautious bool
	// RealTime is set while the sender carries a real-time flow.
	RealTime bool
	// CallRate is what the real-time flows have lately offered.
	CallRate float64
	// Adaptive is set while one of them adapts its rate to the delay that it meets.
	Adaptive bool
	// Ripple is how long transfers should now outrun the link, so that a probe of the call lane has a queue to race.
	Ripple time.Duration
}

// A Status is what a sender has concluded about its path.
type Status struct {
	// Rate is what a transfer can count on, and Spare what flows with priority may take beyond it.
	Rate, Spare float64
	// QueueLimit is the bytes that may wait in the fair queue.
	QueueLimit int64
	// Rebases counts the times that the path's base delay was found to have risen.
	Rebases int
	// Competing is set while other traffic holds a queue on the path, and Outweighed while it has long had much of it.
	Competing, Outweighed bool
	// Startup is set while the path has yet to be filled. Rate is then only a lower bound.
	Startup bool
}
