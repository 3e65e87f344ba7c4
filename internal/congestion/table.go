package congestion

import (
	"fmt"
	"strings"
	"time"

	"sprouttunnel/forecast"
	"sprouttunnel/internal/congestion/sprout"
)

// Default names the controller that runs when none is chosen.
const Default = "sprout"

// A Scheme is both halves of a controller.
type Scheme struct {
	Name string
	// LabOnly schemes are baselines for the simulator; a tunnel refuses them.
	LabOnly bool
	// Sender builds the half that decides when to send.
	Sender func(s Settings, now time.Duration) Sender
	// Receiver builds the half that forecasts. Its forecast bounds the queues
	// even where the sender ignores it.
	Receiver func(s Settings, now time.Duration) forecast.Engine
	// Reporting is when the receiver sends feedback.
	Reporting Reporting
}

// Reporting is a schedule of feedback.
type Reporting int

const (
	// ReportByRate reports more often on a faster link.
	ReportByRate Reporting = iota
	// ReportEachTick reports once per forecast tick, as in the Sprout paper.
	ReportEachTick
	// ReportEachBatch acknowledges every batch of arrivals at once, as TCP does.
	ReportEachBatch
)

var schemes = []Scheme{
	{Name: Default, Sender: newSprout, Receiver: newSproutEngine},
	{Name: "sprout-classic", Sender: asPublished(newForecastWindow), Receiver: newClassicEngine, Reporting: ReportEachTick},
	{Name: "sprout-ewma", Sender: asPublished(newForecastWindow), Receiver: newEWMAEngine, Reporting: ReportEachTick},
	{Name: "copa", Sender: asPublished(newCopa), Receiver: newSproutEngine, Reporting: ReportEachBatch},
	{Name: "rocinante", Sender: asPublished(newRocinante), Receiver: newSproutEngine, Reporting: ReportEachBatch},
	{Name: "remy", Sender: asPublished(newRemy), Receiver: newSproutEngine, Reporting: ReportEachBatch},
	{Name: "fixed-window", LabOnly: true, Sender: asPublished(newFixedWindow), Receiver: newSproutEngine, Reporting: ReportEachBatch},
	{Name: "aimd", LabOnly: true, Sender: asPublished(newAIMD), Receiver: newSproutEngine, Reporting: ReportEachBatch},
	{Name: "delay-threshold", LabOnly: true, Sender: asPublished(newDelayThreshold), Receiver: newSproutEngine, Reporting: ReportEachBatch},
}

func newSprout(s Settings, now time.Duration) Sender { return sprout.NewSender(s.SproutParams(), now) }

func newSproutEngine(s Settings, now time.Duration) forecast.Engine {
	return forecast.NewBayes(s.SproutParams().Tuning, now)
}

// Lookup finds a scheme by name; the empty name is the default.
func Lookup(name string) (Scheme, error) {
	if name == "" {
		name = Default
	}
	for _, s := range schemes {
		if s.Name == name {
			return s, nil
		}
	}
	return Scheme{}, fmt.Errorf("unknown controller %q: use one of %s", name, strings.Join(Names(false), ", "))
}

// Names lists the schemes that a tunnel runs and, with lab, the baselines too.
func Names(lab bool) []string {
	var names []string
	for _, s := range schemes {
		if lab || !s.LabOnly {
			names = append(names, s.Name)
		}
	}
	return names
}
