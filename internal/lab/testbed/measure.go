package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/measure"
)

const (
	// connectLimit is how long a path may take to come up, outages in its trace included.
	connectLimit = 30 * time.Second
	// drainLimit is how long the link may take to go quiet before a run.
	drainLimit = 2 * time.Second
	// progressInterval is how often a run reports.
	progressInterval = 100 * time.Millisecond
)

// A Scenario is one measurement in real time.
type Scenario struct {
	// Down and Up describe the link, with the carrier's queue. With no traces it
	// is a plain cable, and only BulkMbps and the costs are measured.
	Down, Up link.Config
	// Down2 and Up2 describe a second link, if they have traces. The figures
	// for the wire leave it out.
	Down2, Up2 link.Config
	// Via is Direct, which is the default, or a Tunnel.
	Via Via
	// CongestionControl is that of TCP loads. The default is "cubic".
	CongestionControl string
	Loads             []Load
	// The figures cover Duration, after Warmup.
	Warmup, Duration time.Duration
	// Step, if set, asks for time series.
	Step time.Duration
	// Progress, if set, hears how much of Warmup + Duration has passed.
	Progress func(elapsed time.Duration)
}

func (s *Scenario) congestionControl() string { return cmp.Or(s.CongestionControl, "cubic") }

func (s *Scenario) links() [2]link.Config { return [2]link.Config{Down: s.Down, Up: s.Up} }

// A Result is the outcome of a Scenario.
type Result struct {
	Down   measure.Figures `json:"down"`
	Up     measure.Figures `json:"up"`
	Client Cost            `json:"client,omitzero"`
	Relay  Cost            `json:"relay,omitzero"`
}

// A Cost is what one end of a tunnel consumed.
type Cost struct {
	// CPUCores is processor time over the measured time.
	CPUCores float64 `json:"cpu_cores"`
	PeakMiB  float64 `json:"peak_mib"`
}

// Measure builds a Network, runs the scenario on it and removes it. The traces
// start from their beginning when the loads do. Light scenarios can run side by
// side, since they share nothing but the processors.
func Measure(ctx context.Context, s Scenario) (Result, error) {
	if s.Duration <= 0 || s.Warmup < 0 {
		return Result{}, fmt.Errorf("cannot measure for %v after %v: use a duration above zero and a warm-up of zero or more", s.Duration, s.Warmup)
	}
	if s.Via == nil {
		s.Via = Direct
	}
	r := &run{Scenario: s}
	defer r.network.close()
	if err := r.network.build(s.Down, s.Up); err != nil {
		return Result{}, err
	}
	if s.Down2.Trace != nil {
		if err := r.network.addSecondLink(s.Down2, s.Up2); err != nil {
			return Result{}, err
		}
	}
	client, relay, err := s.Via(ctx, &r.network)
	if err != nil {
		return Result{}, err
	}
	r.daemons = [2]*Process{client, relay}
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	for _, p := range r.daemons {
		if p != nil {
			go func() {
				<-p.Done()
				abort(cmp.Or(p.err, fmt.Errorf("%s ended early", p.name)))
			}()
		}
	}
	costs, err := r.exercise(ctx)
	if err != nil {
		return Result{}, cmp.Or(context.Cause(ctx), err) // A daemon's death explains the rest.
	}
	r.network.close() // The link writes to its meters until it closes.
	return Result{Down: r.figures(Down), Up: r.figures(Up), Client: costs[0], Relay: costs[1]}, nil
}

type run struct {
	Scenario
	network Network
	daemons [2]*Process // the client's and the relay's
	start   time.Time
	meters  [2]*measure.Direction
}

// exercise waits for a path and runs the loads over it.
func (r *run) exercise(ctx context.Context) (costs [2]Cost, err error) {
	connecting, cancel := context.WithTimeout(ctx, connectLimit)
	defer cancel()
	if err := r.network.Laptop.Ping(connecting, ServerAddress, 16); err != nil {
		return costs, err
	}
	stage, err := r.begin()
	if err != nil {
		return costs, err
	}
	stop, err := startLoads(connecting, stage, r.Loads)
	if err == nil {
		costs, err = r.observe(ctx)
	}
	return costs, errors.Join(err, stop())
}

// begin makes this instant time zero for the traces and the meters.
func (r *run) begin() (*Stage, error) {
	l := r.network.link
	// Resetting loses what is in flight, which a tunnel would take for a lossy path.
	for end := time.Now().Add(drainLimit); l != nil && !l.empty() && time.Now().Before(end); {
		time.Sleep(time.Millisecond)
	}
	r.start = time.Now()
	stage := &Stage{Route: Route{r.network.Laptop, r.network.Server, ServerAddress}, scenario: &r.Scenario}
	for d := range r.meters {
		m := measure.NewDirection(measure.Window{From: r.Warmup, To: r.Warmup + r.Duration}, r.Step)
		r.meters[d] = m
		stage.Call[d] = &Gauge{start: r.start, meter: m.Call}
		stage.Bulk[d] = &Gauge{start: r.start, meter: m.Bulk}
	}
	if second := r.network.second; second != nil {
		if err := second.reset(r.start, [2]link.Config{Down: r.Down2, Up: r.Up2}, [2]*measure.Meter{}); err != nil {
			return nil, err
		}
	}
	if l == nil {
		return stage, nil
	}
	return stage, l.reset(r.start, r.links(), [2]*measure.Meter{Down: r.meters[Down].Wire, Up: r.meters[Up].Wire})
}

// startLoads starts them all at once, so that none connects through the queue
// that another has built. The caller must call stop even after an error.
func startLoads(ctx context.Context, stage *Stage, loads []Load) (stop func() error, err error) {
	stops, errs := make([]func() error, len(loads)), make([]error, len(loads))
	var starting sync.WaitGroup
	for i, load := range loads {
		starting.Go(func() { stops[i], errs[i] = load(ctx, stage) })
	}
	starting.Wait()
	return func() (err error) {
		for _, stop := range stops {
			if stop != nil {
				err = errors.Join(err, stop())
			}
		}
		return err
	}, errors.Join(errs...)
}

// observe waits out the run and returns what the daemons spent on its measured part.
func (r *run) observe(ctx context.Context) (costs [2]Cost, err error) {
	var usage [2][2]Usage // at each edge of the window, of each daemon
	var sampled [2]time.Time
	for edge, at := range []time.Duration{r.Warmup, r.Warmup + r.Duration} {
		if err := r.sleepUntil(ctx, at); err != nil {
			return costs, err
		}
		sampled[edge] = time.Now()
		for i, p := range r.daemons {
			if p == nil {
				continue
			}
			if usage[edge][i], err = p.Usage(); err != nil {
				return costs, err
			}
		}
	}
	for i := range costs {
		costs[i].CPUCores = float64(usage[1][i].CPU-usage[0][i].CPU) / float64(sampled[1].Sub(sampled[0]))
		costs[i].PeakMiB = float64(usage[1][i].PeakResident) / (1 << 20)
	}
	// The last packets of a call may yet arrive in time.
	return costs, r.sleepUntil(ctx, r.Warmup+r.Duration+measure.InTime)
}

func (r *run) sleepUntil(ctx context.Context, at time.Duration) error {
	for {
		elapsed := time.Since(r.start)
		if r.Progress != nil {
			r.Progress(min(elapsed, r.Warmup+r.Duration))
		}
		if elapsed >= at {
			return nil
		}
		select {
		case <-time.After(min(at-elapsed, progressInterval)):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (r *run) figures(d Direction) measure.Figures {
	config := r.links()[d]
	if config.Trace == nil {
		return measure.Figures{BulkMbps: r.meters[d].Bulk.Mbps()}
	}
	return r.meters[d].Figures(config.Trace, config.Delay)
}
