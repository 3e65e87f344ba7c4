package main

import (
	"strings"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/compare"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/sim"
	"sprouttunnel/internal/session"
)

const linkHelp = `A LINK is lte, 3g or 5g (built in and synthetic), a NAME for which the Mahimahi
traces NAME.down and NAME.up exist, or DOWN,UP where each is a trace or a rate
in Mbit/s. The default is lte.`

func newSimCommand() *cobra.Command {
	o := compare.NewOptions()
	controller := congestion.Default
	cmd := &cobra.Command{
		Use:   "sim [LINK]",
		Short: "Simulate the tunnel on a recorded or synthetic link",
		Long: `Sim steps the tunnel's own code over an emulated link in virtual time. It needs
no privilege, and the same flags always give the same figures.

` + linkHelp,
		Example: `  sprouttunnel sim
  sprouttunnel sim commute --profile latency --html commute.html
  sprouttunnel sim 20,5 --buffer 200000 --load call,download,cross@15s-30s --json
  sprouttunnel sim 20,5 --down2 10 --up2 5 --multipath bond --blackout 20s-25s
  sprouttunnel sim --controller cubic-fq-codel`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, links []string) error {
			plan, err := o.Plan(links)
			if err != nil {
				return err
			}
			plan.Schemes = []string{controller}
			return o.Single(plan, cmd.OutOrStdout())
		},
	}
	schemes := append(congestion.Names(true), compare.References(false)...)
	cmd.Flags().StringVar(&controller, "controller", controller, "the tunnel's controller, or TCP with no tunnel: "+strings.Join(schemes, ", "))
	cmd.Flags().DurationVarP(&o.Scenario.Duration, "duration", "t", o.Scenario.Duration, "measured time; 0 is the whole trace")
	labFlags(cmd, o)
	secondLinkFlags(cmd, o)
	completeWith(cmd, "controller", schemes)
	return cmd
}

// labFlags adds the flags that sim and compare share.
func labFlags(cmd *cobra.Command, o *compare.Options) {
	flags, s := cmd.Flags(), &o.Scenario
	flags.SortFlags = false
	flags.DurationVar(&s.Warmup, "warmup", s.Warmup, "time before measuring")
	flags.DurationVar(&o.Start, "start", 0, "where in the traces to begin")
	flags.Uint64Var(&s.Seed, "seed", s.Seed, "seed of loss and timer jitter")

	flags.StringVar(&o.Down, "down", "", "downlink `trace` or rate, in place of LINK")
	flags.StringVar(&o.Up, "up", "", "uplink `trace` or rate, in place of LINK")
	flags.DurationVar(&s.Down.Delay, "delay", s.Down.Delay, "propagation delay each way")
	radioFlags(cmd, &o.RadioSpec)
	flags.Float64Var(&s.Down.Police, "police", 0, "drop what exceeds these `Mbit/s` each way, as a throttled plan does")
	flags.Float64Var(&s.Down.Loss, "loss", 0, "random loss each way, from 0 to 1")
	flags.StringVar(&o.Queue, "queue", o.Queue, "the carrier's queue: fifo, codel, fq_codel or l4s")
	flags.IntVar(&s.Down.Buffer, "buffer", 0, "the carrier's buffer in `bytes` (default 64 MiB)")
	flags.IntVar(&s.Down.MTU, "mtu", 0, "larger packets than this many `bytes` vanish")
	flags.StringSliceVar(&o.Outages, "outage", nil, "stop the link for a `span`, such as 20s-25s")
	flags.StringSliceVar(&o.Handovers, "handover", nil, "change the delay at a `time`, such as 30s=60ms")

	flags.StringVar(&o.Load, "load", o.Load, "any of "+sim.KindNames()+"; add @10s or @10s-30s to time one")
	flags.IntVar(&o.Flows, "flows", o.Flows, "TCP flows in each download and upload")
	flags.Float64Var(&o.CallMbps, "call", 0, "the call's or the video's rate in `Mbit/s`")
	flags.BoolVar(&s.ECN, "ecn", false, "let TCP use ECN")
	flags.BoolVar(&s.WorkVPN, "work-vpn", false, "put the loads inside another VPN, which makes them one flow")
	flags.DurationVar(&s.Jitter, "jitter", s.Jitter, "the most by which a simulated timer is late")
	flags.DurationVar(&s.Stall, "stall", 0, "freeze the simulated hosts for up to this long, about once a second")
	flags.Float64Var(&s.DriftPPM, "drift", 0, "how fast the laptop's clock gains, in `ppm`")
	flags.DurationVar(&s.ClockOffset, "clock-offset", 0, "how far ahead the laptop's clock starts")

	flags.StringVar(&s.Settings.Profile, "profile", "", "trade-off of delay and throughput: "+strings.Join(congestion.Profiles, ", "))
	flags.Float64Var(&s.Settings.Confidence, "confidence", 0, "`probability` that the link delivers at least the forecast")
	flags.DurationVar(&s.Settings.DelayBudget, "delay-budget", 0, "how long a packet may wait at the carrier")
	flags.Float64Var(&s.Settings.Delta, "delta", 0, "copa's weight of delay")
	flags.IntVar(&s.Settings.Window, "window", 0, "`packets` in flight for fixed-window")
	flags.StringVar(&o.RemyTable, "remy-table", "", "rule table `file` for remy")

	flags.BoolVar(&o.JSON, "json", false, "print JSON in place of a table")
	flags.BoolVar(&o.Series, "series", false, "add time series to the JSON")
	flags.DurationVar(&s.Step, "step", 0, "step of the time series (default about 1/250 of the run)")
	flags.StringVar(&o.Files.HTML, "html", o.Files.HTML, "save a page of figures and plots in this `file`")
	flags.StringVar(&o.Files.SVG, "svg", "", "save one picture in this `file`")
	completeWith(cmd, "profile", congestion.Profiles)
}

func secondLinkFlags(cmd *cobra.Command, o *compare.Options) {
	flags, l := cmd.Flags(), &o.Second
	flags.StringVar(&l.Down, "down2", "", "add a second link, with this downlink `trace` or rate")
	flags.StringVar(&l.Up, "up2", "", "its uplink `trace` or rate (default lte.up)")
	flags.DurationVar(&l.Delay, "delay2", l.Delay, "its propagation delay each way")
	flags.Float64Var(&l.Loss, "loss2", 0, "its random loss each way, from 0 to 1")
	flags.StringVar(&l.Radio, "radio2", "", "its radio, as for --radio")
	flags.StringVar(&l.Multipath, "multipath", "", "`mode` of using two links: "+strings.Join(session.ModeNames, ", ")+" (default failover)")
	flags.StringSliceVar(&o.Blackouts, "blackout", nil, "lose all that the first link is sent for a `span`, such as 20s-25s")
	completeWith(cmd, "radio2", link.RadioNames())
	completeWith(cmd, "multipath", session.ModeNames)
}

func radioFlags(cmd *cobra.Command, s *link.RadioSpec) {
	flags := cmd.Flags()
	flags.StringVar(&s.Radio, "radio", s.Radio, "the radio's own delays: "+strings.Join(link.RadioNames(), ", ")+"; change one like lte,request=40ms")
	flags.StringVar(&s.JitterDown, "jitter-down", "", "add the delays logged in this `file` to the downlink")
	flags.StringVar(&s.JitterUp, "jitter-up", "", "add the delays logged in this `file` to the uplink")
	completeWith(cmd, "radio", link.RadioNames())
}

func completeWith(cmd *cobra.Command, flag string, choices []string) {
	// This fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}
