package main

import (
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/lab/demo"
	"sprouttunnel/internal/session"
)

func newDemoCommand() *cobra.Command {
	o, showDashboard := demo.Defaults(), false
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Compare a call beside a download, without the tunnel and through it",
		Long: `Demo builds a laptop, a relay and a server in private namespaces, joins them by
an emulated LTE link, and runs a call beside a Cubic download: once without the
tunnel and once through it. It takes half a minute, changes nothing on this
machine and sends nothing beyond it.

It needs no privilege where user namespaces are allowed. Elsewhere, use sudo.`,
		Example: `  sprouttunnel demo
  sprouttunnel demo --dashboard
  sprouttunnel demo --down commute.down --up commute.up --duration 2m
  sprouttunnel demo --down 20 --up 5 --loss 0.01 --queue codel
  sprouttunnel demo --down2 10 --multipath bond`,
		Args: onlyFlags,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			if showDashboard {
				if !cmd.Flags().Changed("duration") {
					o.Duration = demo.MaxDuration
				}
				return demo.RunDashboard(ctx, o, cmd.OutOrStdout(), cmd.ErrOrStderr())
			}
			return demo.Run(ctx, o, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Down, "down", o.Down, "downlink `trace`: a Mahimahi file, a built-in link, or a rate in Mbit/s")
	flags.StringVar(&o.Up, "up", o.Up, "uplink `trace`, in the same forms")
	flags.DurationVar(&o.Delay, "delay", o.Delay, "propagation delay each way")
	flags.StringVar(&o.Down2, "down2", "", "downlink `trace` of a second link")
	flags.StringVar(&o.Up2, "up2", "", "uplink `trace` of the second link (default that of --up)")
	flags.DurationVar(&o.Delay2, "delay2", o.Delay2, "the second link's propagation delay each way")
	flags.StringVar(&o.Multipath, "multipath", "", "the tunnel's `mode` for two links: "+strings.Join(session.ModeNames, ", "))
	radioFlags(cmd, &o.RadioSpec)
	flags.Float64Var(&o.Loss, "loss", o.Loss, "share of packets lost at random each way, from 0 to 1")
	flags.StringVar(&o.Queue, "queue", o.Queue, "the carrier's queue: fifo, codel, fq_codel or l4s")
	flags.DurationVarP(&o.Duration, "duration", "t", o.Duration, "time to measure")
	flags.DurationVar(&o.Warmup, "warmup", o.Warmup, "time to run before measuring")
	flags.StringVar(&o.Controller, "controller", congestion.Default, "the tunnel's controller: "+strings.Join(congestion.Names(false), ", "))
	flags.StringVar(&o.Profile, "profile", "", "the tunnel's profile: "+strings.Join(congestion.Profiles, ", "))
	flags.BoolVar(&o.WebRTC, "webrtc", false, "make the call a real WebRTC video call (needs sprouttunnel-webrtc)")
	flags.BoolVar(&o.JSON, "json", false, "print every figure as JSON")
	flags.BoolVar(&showDashboard, "dashboard", false, "watch the tunnel's run in a browser, until Ctrl-C, instead of comparing")
	cmd.MarkFlagsMutuallyExclusive("json", "dashboard")
	return cmd
}
