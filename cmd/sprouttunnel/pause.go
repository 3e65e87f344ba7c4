package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/status"
)

func newPauseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pause [DURATION]",
		Short: "Let traffic out directly, to sign in to a network",
		Long: `Pause lets traffic and DNS out directly, even past the kill switch, so that a
captive portal's page can open. It ends as soon as a relay that was silent
answers, after DURATION (5m by default, 24h at most), on "sprouttunnel resume",
or when the daemon stops or crashes. Connections that begin in a pause are cut
when it ends.

It needs root, or membership of the group sprouttunnel. With the kill switch on,
members can pause for 15m at a time, and for 1h in any 24h.`,
		Example:           "  sprouttunnel pause 10m",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	findDaemon := daemonFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		length := status.DefaultPause
		if len(args) > 0 {
			if length, err = time.ParseDuration(args[0]); err != nil || length < time.Second || length > status.MaxPause {
				return fmt.Errorf("%q is not a duration from 1s to 24h: write one such as 90s or 10m", args[0])
			}
		}
		daemon, err := findDaemon()
		if err != nil {
			return err
		}
		if _, err := daemon.Pause(cmd.Context(), length); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Paused: %s.\nThis ends when a silent relay answers, after %v, or on `sprouttunnel resume`.\n"+
			"Connections that begin now will be cut when it ends.\n", status.PausedNotice, length)
		return nil
	}
	return cmd
}

func newResumeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resume",
		Short: "End a pause, and send traffic through the tunnel again",
		Args:  onlyFlags,
	}
	findDaemon := daemonFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		daemon, err := findDaemon()
		if err != nil {
			return err
		}
		wasPaused, err := daemon.Pause(cmd.Context(), 0)
		if err != nil {
			return err
		}
		if wasPaused {
			fmt.Fprintln(cmd.OutOrStdout(), "Resumed: traffic goes through the tunnel again.")
		} else {
			fmt.Fprintln(cmd.OutOrStdout(), "The tunnel was not paused.")
		}
		return nil
	}
	return cmd
}
