// Package sim steps the shipped session code over an emulated link in virtual
// time, with real IPv4 packets from models of TCP, calls and web pages.
//
// The same Scenario always gives the same Result. Runs share nothing that
// changes, so any number may go at once.
package sim

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/measure"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/tcp"
	"sprouttunnel/internal/transport"
)

// The limits of a scenario.
const (
	MaxDuration = 7 * 24 * time.Hour
	MaxSteps    = 1_000_000
	MaxJitter   = time.Second
	MaxDriftPPM = 10_000.0
)

// A Scenario is one experiment. Start from New, which sets the usual values.
type Scenario struct {
	// Down carries relay to laptop, and Up the reverse. Their seeds are added to Seed.
	Down, Up link.Config
	// Second, if set, is another link, which the tunnel uses as Multipath says.
	Second    *SecondLink
	Multipath session.Mode
	// Direct leaves the tunnel out. Otherwise Settings choose its controller.
	Direct   bool
	Settings congestion.Settings
	Loads    []Load
	// NoCallLane is the client's setting.
	NoCallLane bool
	// ECN makes the TCP flows ask for marks in place of drops.
	ECN bool
	// WorkVPN puts the loads inside another VPN, which makes them one flow. Rivals stay outside it.
	WorkVPN bool

	// Warmup passes before the measured Duration.
	Warmup, Duration time.Duration
	Seed             uint64

	// Jitter is the most by which a timer fires late.
	Jitter time.Duration
	// Stall, if set, is the most for which all the hosts freeze, about once a
	// second, as on a busy virtual machine. What arrives meanwhile comes in a burst.
	Stall time.Duration
	// ClockOffset and DriftPPM set the laptop's clock against the relay's.
	ClockOffset time.Duration
	DriftPPM    float64

	// Step, if set, is the step of the result's time series, and of calls to Watch.
	Step  time.Duration
	Watch func(Snapshot)
}

// A SecondLink is the less preferred of two links.
type SecondLink struct{ Down, Up link.Config }

// New returns a call and a download through the default tunnel, with 20 ms
// each way and a deep buffer, measured for 40 s after 5 s.
func New(down, up *trace.Trace) Scenario {
	const delay = 20 * time.Millisecond // Sprout paper, section 4.2
	return Scenario{
		Down:     link.Config{Trace: down, Delay: delay},
		Up:       link.Config{Trace: up, Delay: delay},
		Loads:    []Load{{Kind: Call}, {Kind: Download}},
		Warmup:   5 * time.Second,
		Duration: 40 * time.Second,
		Seed:     1,
		Jitter:   time.Millisecond, // an idle Go runtime sleeps in whole milliseconds
	}
}

// WithLinks returns the scenario with the same change made to both directions.
func (s Scenario) WithLinks(change func(*link.Config)) Scenario {
	change(&s.Down)
	change(&s.Up)
	return s
}

// WithoutTunnel returns the same traffic sent straight into a carrier's queue of the given kind.
func (s Scenario) WithoutTunnel(queue link.Discipline) Scenario {
	s.Direct = true
	return s.WithLinks(func(c *link.Config) { c.Queue = queue })
}

// Window returns the measured part of the run.
func (s Scenario) Window() measure.Window {
	return measure.Window{From: s.Warmup, To: s.Warmup + s.Duration}
}

// Validate reports the first setting that is missing or out of range.
func (s Scenario) Validate() error {
	switch {
	case s.Duration < time.Millisecond || s.Duration > MaxDuration:
		return fmt.Errorf("duration %v is out of range: use 1ms to %v", s.Duration, MaxDuration)
	case s.Warmup < 0 || s.Warmup > MaxDuration:
		return fmt.Errorf("warm-up %v is out of range: use 0s to %v", s.Warmup, MaxDuration)
	case s.Jitter < 0 || s.Jitter > MaxJitter:
		return fmt.Errorf("jitter %v is out of range: use 0s to %v", s.Jitter, MaxJitter)
	case s.Stall < 0 || s.Stall > MaxJitter:
		return fmt.Errorf("stall %v is out of range: use 0s to %v", s.Stall, MaxJitter)
	case !(s.DriftPPM >= -MaxDriftPPM && s.DriftPPM <= MaxDriftPPM):
		return fmt.Errorf("drift %v is out of range: use %v to %v parts per million", s.DriftPPM, -MaxDriftPPM, MaxDriftPPM)
	case s.ClockOffset.Abs() > maxClockOffset:
		return fmt.Errorf("clock offset %v is out of range: use at most %v either way", s.ClockOffset, maxClockOffset)
	case s.Step != 0 && (s.Step < time.Millisecond || s.Window().To/s.Step > MaxSteps):
		return fmt.Errorf("step %v is too short: use at least 1ms, and at most %d steps in a run", s.Step, MaxSteps)
	case s.Watch != nil && s.Step == 0:
		return errors.New("a watched run needs a step")
	}
	if s.Second != nil {
		if err := cmp.Or(s.Second.Down.Validate(), s.Second.Up.Validate()); err != nil {
			return fmt.Errorf("second link: %w", err)
		}
	}
	for _, err := range []error{s.Down.Validate(), s.Up.Validate(), s.Settings.Validate(), validateLoads(s.Loads)} {
		if err != nil {
			return err
		}
	}
	return nil
}

// A Result holds the figures of both directions.
type Result struct {
	Down Direction `json:"down"`
	Up   Direction `json:"up"`
}

// A Direction is what went one way. Its counters cover the warm-up too.
type Direction struct {
	measure.Figures
	// Wire2Mbps is WireMbps for the second link.
	Wire2Mbps float64 `json:"wire2_mbps,omitempty"`
	// CarrierDrops are the packets that the first link lost.
	CarrierDrops link.Drops `json:"carrier_drops"`
	// TCP sums the senders of downloads, uploads and pages.
	TCP tcp.Stats `json:"tcp"`
	// Reordered counts the packets of fixed-rate UDP flows that came after a later frame's.
	Reordered int `json:"reordered,omitempty"`
	// Sender is the last state of the tunnel's end that sends this way.
	Sender transport.Stats `json:"-"`
}

// A Snapshot is the state of a run at one instant.
type Snapshot struct {
	Now time.Duration
	// Relay sends down and Client sends up. Both are zero without a tunnel.
	Relay, Client transport.Stats
	// DownBacklog and UpBacklog are the bytes in the carrier's queues.
	DownBacklog, UpBacklog int
	// LastMove is the client's latest change of link.
	LastMove links.Move
}
