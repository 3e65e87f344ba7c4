package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/history"
)

func newHistoryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history",
		Short: "Show past calls, why they were bad, and the data used",
		Long: `History lists each call with its delay and loss, and says what caused its bad
moments. It also lists what happened to the tunnel, and the data that each link
used. On a relay it lists each client's use.

A time is an age (90m, 2h, 7d), a time of day (10:00), today, yesterday, or a date
with or without a time (2026-03-14, "2026-03-14 10:00").`,
		Example: `  sprouttunnel history --since 2h
  sprouttunnel history --since 9:55 --until 10:40
  sprouttunnel history --since 30d --json | jq '.links[] | {name, received: .receive.bytes}'`,
		Args: onlyFlags,
	}
	findDaemon := daemonFlags(cmd)
	since := cmd.Flags().String("since", "24h", "start at this `time`")
	until := cmd.Flags().String("until", "", "end at this `time` (default now)")
	asJSON := cmd.Flags().Bool("json", false, "print JSON, with each link's figures over time")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var request history.Request
		now := time.Now()
		if request.Since, err = history.ParseTime(*since, now); err != nil {
			return fmt.Errorf("--since: %w", err)
		}
		if *until != "" {
			if request.Until, err = history.ParseTime(*until, now); err != nil {
				return fmt.Errorf("--until: %w", err)
			}
			if !request.Since.Before(request.Until) {
				return fmt.Errorf("--until %s is not after --since %s: give an earlier --since", *until, *since)
			}
		}
		if *asJSON {
			request.Points = history.MaxPoints
		}
		daemon, err := findDaemon()
		if err != nil {
			return err
		}
		report, err := history.Query.Call(cmd.Context(), daemon, request)
		switch {
		case err != nil:
			return err
		case !report.Enabled:
			return errors.New("history is turned off: remove `history = false` from the configuration file, and run `sudo systemctl reload sprouttunnel`")
		case *asJSON:
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(report)
		}
		return history.WriteText(cmd.OutOrStdout(), report, time.Local)
	}
	return cmd
}
