package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/api"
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
	asLine := cmd.Flags().Bool("line", false, "print one short line, for a status bar; with --watch, one for each update")
	cmd.MarkFlagsMutuallyExclusive("json", "line")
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
		if *asLine {
			return writeLines(ctx, cmd.OutOrStdout(), fetchWhenFound(ctx, findDaemon), *watch, *interval)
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

// writeLines treats a stopped daemon as a state to show, since a bar hides or marks a command that fails.
func writeLines(ctx context.Context, w io.Writer, fetch func() (status.Snapshot, error), watch bool, interval time.Duration) error {
	for ticks := time.Tick(interval); ; {
		line := "off"
		switch s, err := fetch(); {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			line = status.Line(s)
		case errors.Is(err, api.ErrNotRunning):
		case watch && !errors.Is(err, api.ErrDenied):
			line = "no answer"
		default:
			return err
		}
		if _, err := fmt.Fprintln(w, line); err != nil || !watch {
			return err
		}
		select {
		case <-ctx.Done():
		case <-ticks:
		}
	}
}
