package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/lab/train"
)

type trainFlags struct {
	problem    train.Problem
	traces     []string
	steps      int
	out, score string
}

func newTrainCommand() *cobra.Command {
	f := trainFlags{problem: train.DefaultProblem()}
	cmd := &cobra.Command{
		Use:   "train",
		Short: "Train a rule table for the remy controller",
		Long: `Train designs a rule table for a range of synthetic networks, or for recorded
traces, by maximising log(throughput) - delta * log(delay). It then scores the
table on networks that it did not train on.

It uses every core. Ctrl-C saves the work in the table's file and a checkpoint
beside it; the same command resumes, and a higher --steps trains further.`,
		Example: `  sprouttunnel train --trace commute.down --rtt 40ms-60ms --jitter 25ms --senders 1 --out commute.toml
  sprouttunnel train --rate 10-20 --rtt 100ms-200ms --senders 1-16 --delta 0.1
  sprouttunnel train --score builtin`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags, p := cmd.Flags(), &f.problem
	flags.Var(&p.Mbps, "rate", "link rates in Mbit/s")
	flags.Float64Var(&p.Spread, "spread", p.Spread, "how far a link's rate may wander, from 0 (constant) to 1")
	flags.Float64Var(&p.Steady, "steady", p.Steady, "share of links, from 0 to 1, that deliver evenly and change rate once")
	flags.StringArrayVar(&f.traces, "trace", nil, "train on this Mahimahi `file` or built-in link instead; may be repeated")
	flags.Var(&p.RTT, "rtt", "round trips with empty queues")
	flags.DurationVar(&p.Jitter, "jitter", p.Jitter, "the most by which an acknowledgment is late")
	flags.Var(&p.Senders, "senders", "senders that share the link")
	flags.DurationVar(&p.On, "on", p.On, "mean time that a sender stays on")
	flags.DurationVar(&p.Off, "off", p.Off, "mean time that a sender stays off")
	flags.Float64Var(&p.Delta, "delta", p.Delta, "weight of delay in the objective")
	flags.IntVar(&p.Networks, "networks", p.Networks, "networks drawn for each step")
	flags.DurationVar(&p.Duration, "duration", p.Duration, "simulated time on each network")
	flags.Uint64Var(&p.Seed, "seed", p.Seed, "the same seed gives the same table")
	flags.IntVar(&f.steps, "steps", train.DefaultSteps, "steps in all; each improves one rule")
	flags.StringVarP(&f.out, "out", "o", "remy.toml", "`file` for the table")
	flags.StringVar(&f.score, "score", "", "train nothing; score the table in this `file`, or \"builtin\"")
	cmd.MarkFlagsMutuallyExclusive("trace", "rate")
	cmd.MarkFlagsMutuallyExclusive("trace", "spread")
	cmd.MarkFlagsMutuallyExclusive("trace", "steady")
	cmd.MarkFlagsMutuallyExclusive("score", "out")
	cmd.MarkFlagsMutuallyExclusive("score", "steps")
	return cmd
}

func (f *trainFlags) run(cmd *cobra.Command) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	for _, spec := range f.traces {
		link, err := trace.Load(spec)
		if err != nil {
			return err
		}
		f.problem.Traces = append(f.problem.Traces, link)
	}
	table, err := f.table(ctx, cmd)
	if err != nil {
		return err
	}
	verdict, err := train.Judge(ctx, &f.problem, table)
	if err != nil {
		return err
	}
	return verdict.Print(cmd.OutOrStdout())
}

func (f *trainFlags) table(ctx context.Context, cmd *cobra.Command) (*remy.Table, error) {
	switch f.score {
	case "":
		return train.Train(ctx, &f.problem, f.steps, f.out, cmd.ErrOrStderr())
	case "builtin":
		return remy.Builtin(), nil
	default:
		return remy.Load(f.score)
	}
}
