// Package sweep tests that the tunnel is never worse than no tunnel. It draws a
// link and a mix of loads from a seed, and simulates them with and without it.
//
// The same seed always gives the same verdict. Seeds may be played at once.
package sweep

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"sprouttunnel/internal/calllane"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
)

// A Harm is a figure that is clearly worse with the tunnel than without it.
type Harm struct {
	Seed          uint64
	Draw, Figure  string
	With, Without float64
}

// Factor is how many times worse the figure is.
func (h Harm) Factor() float64 { return max(h.With, h.Without) / max(min(h.With, h.Without), 1e-3) }

func (h Harm) String() string {
	return fmt.Sprintf("%s %.4g against %.4g: seed %d, %s", h.Figure, h.With, h.Without, h.Seed, h.Draw)
}

// A check is one way in which the tunnel could do harm. Its bounds leave room for
// the tunnel's headers, and for the luck of one run.
type check struct {
	name    string
	figure  func(*sim.Direction) float64
	harmful func(with, without *sim.Direction) bool
}

var checks = []check{
	{"call p95 ms", func(d *sim.Direction) float64 { return d.CallP95Ms }, func(with, without *sim.Direction) bool {
		return with.CallP95Ms > 1.5*without.CallP95Ms+30
	}},
	// Dropping packets that would have come too late is no harm.
	{"call lost", func(d *sim.Direction) float64 { return d.CallLost }, func(with, without *sim.Direction) bool {
		return with.CallLost > 1.5*without.CallLost+0.03 && with.CallInTime < without.CallInTime-0.03
	}},
	// A lean picture that is far fresher is no harm either.
	{"picture Mbit/s", func(d *sim.Direction) float64 { return d.PictureMbps }, func(with, without *sim.Direction) bool {
		return with.PictureMbps < without.PictureMbps/2 && with.PictureP95Ms > without.PictureP95Ms/2
	}},
	{"picture p95 ms", func(d *sim.Direction) float64 { return d.PictureP95Ms }, func(with, without *sim.Direction) bool {
		return with.PictureP95Ms > 2*without.PictureP95Ms+100 && with.PictureMbps < 2*without.PictureMbps
	}},
	// What a call or a page gains, the transfer may lose.
	{"transfer Mbit/s", func(d *sim.Direction) float64 { return d.BulkMbps }, func(with, without *sim.Direction) bool {
		pagesGain := with.SiteP50Ms > 0 && (without.SiteP50Ms == 0 || with.SiteP50Ms < without.SiteP50Ms/2)
		return !pagesGain && with.BulkMbps+max(with.PictureMbps-without.PictureMbps, 0) < without.BulkMbps/4
	}},
	{"rival Mbit/s", func(d *sim.Direction) float64 { return d.CrossMbps }, func(with, without *sim.Direction) bool {
		return with.CrossMbps < without.CrossMbps/4
	}},
}

// Play returns the harm that the tunnel does in one seed's draw. One loss or late
// packet can halve TCP's speed, with the tunnel or without. So a harm counts
// only if it comes again in one of two more runs, with other luck.
func Play(seed uint64) ([]Harm, error) {
	harms, err := playOnce(seed, 0)
	var again []Harm
	for luck := uint64(1); luck <= 2 && len(harms) > 0 && err == nil; luck++ {
		var more []Harm
		more, err = playOnce(seed, luck)
		again = append(again, more...)
	}
	return slices.DeleteFunc(harms, func(h Harm) bool {
		return !slices.ContainsFunc(again, func(other Harm) bool { return other.Figure == h.Figure })
	}), err
}

func playOnce(seed, luck uint64) (harms []Harm, err error) {
	s, description := Draw(seed)
	s.Seed += luck << 32
	var samples, mistaken float64
	watched := s
	watched.Step, watched.Watch = 100*ms, func(at sim.Snapshot) {
		if samples++; s.Down.Queue == link.FIFO && max(at.Relay.Send.Queue, at.Client.Send.Queue) > calllane.Shared {
			mistaken++
		}
	}
	with, err := sim.Run(watched)
	if err != nil {
		return nil, fmt.Errorf("seed %d: %w", seed, err)
	}
	without, err := sim.Run(s.WithoutTunnel(s.Down.Queue))
	if err != nil {
		return nil, fmt.Errorf("seed %d: %w", seed, err)
	}
	if mistaken > 0 {
		harms = append(harms, Harm{seed, description, "share of the time that one queue passed for two", mistaken / samples, 0})
	}
	for _, c := range checks {
		for _, way := range []struct {
			name          string
			with, without *sim.Direction
		}{{"down", &with.Down, &without.Down}, {"up", &with.Up, &without.Up}} {
			if c.harmful(way.with, way.without) {
				harms = append(harms, Harm{seed, description, way.name + " " + c.name, c.figure(way.with), c.figure(way.without)})
			}
		}
	}
	return harms, nil
}

// Run plays so many seeds from the first on, and returns their harms, the worst first.
func Run(first uint64, draws int) ([]Harm, error) {
	var plays errgroup.Group
	plays.SetLimit(runtime.GOMAXPROCS(0))
	bySeed := make([][]Harm, draws)
	for i := range bySeed {
		plays.Go(func() (err error) {
			bySeed[i], err = Play(first + uint64(i))
			return err
		})
	}
	err := plays.Wait()
	harms := slices.Concat(bySeed...)
	slices.SortStableFunc(harms, func(a, b Harm) int { return cmp.Compare(b.Factor(), a.Factor()) })
	return harms, err
}
