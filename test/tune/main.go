// Tune scores the default controller's parameters in the simulator, and
// searches for better ones. docs/internals/engine.md describes the method.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"

	"sprouttunnel/internal/congestion/sprout"
	"sprouttunnel/internal/lab/tune"
)

type options struct {
	traces, profile, suite, only, set string
	rounds                            int
	seed                              uint64
}

func main() {
	var o options
	flag.StringVar(&o.traces, "traces", "", "`folder` of the recordings that docs/figures.md lists")
	flag.StringVar(&o.profile, "profile", "balanced", "the profile to start from")
	flag.StringVar(&o.set, "set", "", "changes to it, such as Budget=9ms,Confidence=0.7")
	flag.StringVar(&o.suite, "suite", "training", "training, fast or held-out")
	flag.StringVar(&o.only, "only", "", "play only the groups whose names hold one of these `words`, with commas")
	flag.IntVar(&o.rounds, "rounds", 0, "rounds of search, each of nine plays of the training suite")
	flag.Uint64Var(&o.seed, "seed", 1, "seed of the search")
	flag.Parse()
	if err := o.run(); err != nil {
		fmt.Fprintln(os.Stderr, "tune:", err)
		os.Exit(1)
	}
}

func (o options) load() (tune.Suite, error) {
	switch {
	case o.traces == "":
		return nil, errors.New("no recordings: name their folder with -traces")
	case o.suite == "training":
		return tune.Training(o.profile, o.traces)
	case o.rounds > 0:
		return nil, errors.New("only the training suite may be searched: leave out -suite or -rounds")
	case o.suite == "fast":
		return tune.Fast(o.traces)
	case o.suite == "held-out":
		return tune.HeldOut(o.traces)
	default:
		return nil, fmt.Errorf("unknown suite %q: use training, fast or held-out", o.suite)
	}
}

func (o options) run() error {
	suite, err := o.load()
	if err != nil {
		return err
	}
	suite = slices.DeleteFunc(suite, func(g *tune.Group) bool {
		return !slices.ContainsFunc(strings.Split(o.only, ","), func(word string) bool { return strings.Contains(g.Name, word) })
	})
	if len(suite) == 0 {
		return fmt.Errorf("no group is named like %q: leave out -only to see them all", o.only)
	}
	params := sprout.Profile(o.profile)
	if err := tune.Set(&params, o.set); err != nil {
		return err
	}
	if o.rounds > 0 {
		if params, err = tune.Search(suite, params, o.rounds, o.seed, os.Stdout); err != nil {
			return err
		}
	}
	scores, err := suite.Score(params)
	for _, s := range scores {
		verdict := "met"
		if s.Shortfall() > 0 {
			verdict = "MISSED"
		}
		fmt.Printf("%-18s %-18s %8.4g  goal %-5g %-6s %.3g\n", s.Group, s.Name, s.Mean, s.Bound, verdict, s.Values)
	}
	return err
}
