package main

import (
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/status"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what the running tunnel is doing",
		Long: `Show each peer's endpoint, last handshake, forecast and actual rates, delays,
loss, path MTU, busiest flows, drops and data used. It needs root, or
membership of the group sprouttunnel.`,
		Example: `  sprouttunnel status --watch
  sprouttunnel status --json | jq '.peers[].rtt_seconds'`,
		Args: onlyFlags,
	}
	findDaemon := daemonFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON; with --watch, one line for each update")
	watch := cmd.Flags().BoolP("watch", "w", false, "keep updating, with graphs, until q or Ctrl-C")
	interval := cmd.Flags().Duration("interval", time.Second, "time between updates of --watch")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *interval < 100*time.Millisecond {
			return errors.New("--interval must be at least 100ms")
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		if *watch {
			var restore func()
			ctx, restore = status.QuitOnKey(ctx, cmd.InOrStdin(), cmd.OutOrStdout())
			defer restore()
		}
		daemon, err := findDaemon()
		if err != nil {
			return err
		}
		fetch := func() (status.Snapshot, error) { return daemon.Status(ctx) }
		if *watch {
			return status.Watch(ctx, cmd.OutOrStdout(), fetch, *interval, *asJSON)
		}
		snapshot, err := fetch()
		if err != nil {
			return err
		}
		if *asJSON {
			return status.WriteJSON(cmd.OutOrStdout(), snapshot, true)
		}
		return status.WriteText(cmd.OutOrStdout(), snapshot)
	}
	return cmd
}
