// Package history remembers what a tunnel's links and calls were like, and
// explains it in words.
//
// A Recorder compares status snapshots a second apart, so it has no part in
// moving packets. It collects rows in memory and writes them to one bbolt file
// in batches. No failure of that file reaches the tunnel.
//
// Nothing that is stored says whom the user talked to: no address, port, host
// name or client's name. A link is known by its interface, and a relay's client
// by the start of its public key.
//
// The JSON form of a Report is a public format, and Events and Calls are stored
// in theirs: later releases may add fields, but never rename, remove or redefine one.
package history

import (
	"encoding/json"
	"time"
)

// Version is that of a Report's JSON form.
const Version = 1

// A Request chooses a period.
type Request struct {
	Since time.Time `json:"since"`
	// Until is now if it is zero.
	Until time.Time `json:"until,omitzero"`
	// Points is the most points wanted in a series, up to MaxPoints.
	Points int `json:"points"`
}

// The limits of one Report. It keeps the latest events and calls.
const MaxPoints, maxEvents, maxCalls = 4000, 1000, 1000

// A Report is the history of a period.
type Report struct {
	Version   int    `json:"version"`
	Role      string `json:"role"`
	Interface string `json:"interface"`
	// Enabled is false if history is turned off. The last few minutes are then all that there is.
	Enabled bool `json:"enabled"`
	// Notice says what went wrong with the file, if anything did.
	Notice string    `json:"notice,omitempty"`
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until"`
	// StepSeconds is the time that each point covers.
	StepSeconds float64 `json:"step_seconds"`
	// Total is the whole tunnel. A client also has Links, and a relay Clients, each with the busiest first.
	Total   Series   `json:"total"`
	Links   []Series `json:"links"`
	Clients []Series `json:"clients"`
	Events  []Event  `json:"events"`
	Calls   []Call   `json:"calls"`
	// Truncated says that the earliest events or calls are left out.
	Truncated bool `json:"truncated,omitempty"`
}

// A Series is the figures of a link, a client or the whole tunnel. Points leave
// out the steps in which nothing moved, and a relay's clients have none.
type Series struct {
	Name string `json:"name,omitempty"`
	Figures
	Points []Point `json:"points,omitempty"`
}

// A Point is the figures of the step that starts at Time.
type Point struct {
	Time time.Time `json:"time"`
	Figures
}

// Figures describe a stretch of time. Delays and forecasts are means over its busy seconds.
type Figures struct {
	// BusySeconds is the time for which the tunnel carried packets.
	BusySeconds float64          `json:"busy_seconds"`
	RTTSeconds  float64          `json:"rtt_seconds"`
	Send        DirectionFigures `json:"send"`
	Receive     DirectionFigures `json:"receive"`
	// CallSeconds is the time spent in calls. Their delay is one way, in the worse direction.
	CallSeconds           float64 `json:"call_seconds,omitempty"`
	CallDelaySeconds      float64 `json:"call_delay_seconds,omitempty"`
	WorstCallDelaySeconds float64 `json:"worst_call_delay_seconds,omitempty"`
}

// DirectionFigures are one way of Figures, seen from this end.
type DirectionFigures struct {
	Bytes                  uint64  `json:"bytes"`
	ActualBitsPerSecond    float64 `json:"actual_bits_per_second"`
	ForecastBitsPerSecond  float64 `json:"forecast_bits_per_second"`
	QueueDelaySeconds      float64 `json:"queue_delay_seconds"`
	WorstQueueDelaySeconds float64 `json:"worst_queue_delay_seconds"`
	Loss                   float64 `json:"loss"`
}

// An Event is a change of state.
type Event struct {
	Time time.Time `json:"time"`
	Kind Kind      `json:"kind"`
	// Link is the one that it concerns, and From the one that traffic left.
	Link   string `json:"link,omitempty"`
	From   string `json:"from,omitempty"`
	Client string `json:"client,omitempty"`
	// Detail is why traffic moved, or what a speed test found.
	Detail string `json:"detail,omitempty"`
	// Result is a speed test's.
	Result json.RawMessage `json:"result,omitempty"`
	// Text says it all in a sentence. It is not stored.
	Text string `json:"text,omitempty"`
}

// A Kind names what happened.
type Kind string

// The kinds of event.
const (
	Started      Kind = "started"
	Stopped      Kind = "stopped"
	Connected    Kind = "connected"
	Disconnected Kind = "disconnected" // a relay's client
	RelayDown    Kind = "relay_down"
	LinkUp       Kind = "link_up"
	LinkDown     Kind = "link_down"
	CapReached   Kind = "cap_reached"
	Moved        Kind = "moved"
	Portal       Kind = "portal"
	Paused       Kind = "paused"
	Resumed      Kind = "resumed"
	WentDirect   Kind = "direct"
	Returned     Kind = "returned"
	SpeedTest    Kind = "speedtest"
)

// A Call is a spell in which the tunnel carried a call, a game or the like. Calls that overlap are one.
type Call struct {
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
	// Send is what the others heard, and Receive what the user did.
	Send    Quality `json:"send"`
	Receive Quality `json:"receive"`
	// BadSeconds adds up the bad moments by their cause.
	BadSeconds map[Cause]float64 `json:"bad_seconds,omitempty"`
	// Moments are the longest of them, in order of time.
	Moments []Moment `json:"moments,omitempty"`

	// These are not stored. Verdict is "good", "fair" or "bad", and Text gives the reason.
	Ongoing bool   `json:"ongoing,omitempty"`
	Verdict string `json:"verdict,omitempty"`
	Text    string `json:"text,omitempty"`
}

func (c Call) end() time.Time { return c.Start.Add(duration(c.Seconds)) }

// Quality is one direction of a call, between this machine and the relay.
type Quality struct {
	// DelaySeconds is the median.
	DelaySeconds      float64 `json:"delay_seconds"`
	WorstDelaySeconds float64 `json:"worst_delay_seconds"`
	// Loss is the share that stayed lost after repair, from 0 to 1.
	Loss float64 `json:"loss"`
}

// A Moment is a run of bad seconds with one cause.
type Moment struct {
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
	Cause   Cause     `json:"cause"`
	Link    string    `json:"link,omitempty"`
	// Direction is "send", "receive" or "both".
	Direction         string  `json:"direction"`
	WorstDelaySeconds float64 `json:"worst_delay_seconds"`
	WorstLoss         float64 `json:"worst_loss"`
	// Text is not stored.
	Text string `json:"text,omitempty"`
}

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }
