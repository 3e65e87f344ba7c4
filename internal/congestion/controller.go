// Package congestion decides when the next datagram may leave.
//
// A controller sees sizes and times, never packets. It reads no clock and is
// not safe for concurrent use. Sizes are bytes on the link, with the outer IP
// and UDP headers.
package congestion

import (
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/control"
)

// The vocabulary that every controller shares.
type (
	Report = control.Report
	Demand = control.Demand
)

// Never and PacketBytes are those of package control.
const (
	Never       = control.Never
	PacketBytes = control.PacketBytes
)

// A Controller paces one direction of a session.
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

// A Sender is a Controller that also bounds the fair queue and looks after the
// delay baseline. A new path gets a new one.
type Sender interface {
	Controller
	Status() control.Status
	// MarkerAt returns when to send a marker, or Never. A marker is a tiny
	// datagram that the receiver reports on at once. MarkerSent records one, as well as Sent.
	MarkerAt() time.Duration
	MarkerSent(now time.Duration)
	// Pausing reports whether packets are held only until the next marker.
	Pausing(now time.Duration) bool
}

// published makes a Sender of a controller from a paper. The queues hold what
// the latest forecast delivers over its life (Sprout, section 4.3).
type published struct {
	Controller
	status control.Status
}

func asPublished(build func(Settings, time.Duration) Controller) func(Settings, time.Duration) Sender {
	return func(s Settings, now time.Duration) Sender { return &published{Controller: build(s, now)} }
}

func (p *published) Feedback(r *Report) {
	p.status = control.Status{Rate: control.RateOf(&r.Forecast), QueueLimit: r.Forecast[forecast.Ticks-1]}
	p.Controller.Feedback(r)
}

func (p *published) Status() control.Status   { return p.status }
func (*published) Pausing(time.Duration) bool { return false }
func (*published) MarkerAt() time.Duration    { return Never }
func (*published) MarkerSent(time.Duration)   {}
