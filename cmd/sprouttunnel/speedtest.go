package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"sprouttunnel/internal/lab/record"
	"sprouttunnel/internal/speedtest"
)

func newSpeedtestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "speedtest",
		Short: "See what the tunnel does for a call on this link",
		Long: `Measure the link to your relay, through the tunnel and without it: a download, an
upload, and the delay of a call when idle and beside each. It takes under 30 s,
for part of which the link is full and everything else on it lags.

The client must be running. It needs root, or membership of the group sprouttunnel.`,
		Example: `  sprouttunnel speedtest
  sprouttunnel speedtest --max-data 20MB --json`,
		Args: onlyFlags,
	}
	findDaemon := daemonFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	maxData := record.Size(speedtest.DefaultBytes)
	cmd.Flags().Var(&maxData, "max-data", "the most data to use, both directions together")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		request := speedtest.Request{MaxBytes: max(1, int64(maxData))} // Zero would ask for the default.
		if _, err := request.Limit(); err != nil {
			return fmt.Errorf("--max-data: %w", err)
		}
		daemon, err := findDaemon()
		if err != nil {
			return err
		}
		progress := speedtestProgress{out: cmd.ErrOrStderr(), asked: request.MaxBytes}
		err = speedtest.Run.Call(cmd.Context(), daemon, request, progress.show)
		if progress.bar != nil {
			_ = progress.bar.Clear() // It is only decoration.
		}
		switch result := progress.last.Result; {
		case err != nil:
			return err
		case result == nil:
			return errors.New("the daemon gave no result: see `journalctl -u sprouttunnel`")
		case *asJSON:
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(result)
		default:
			return result.WriteText(cmd.OutOrStdout())
		}
	}
	return cmd
}

// A speedtestProgress draws a bar on a terminal, and elsewhere names each phase.
type speedtestProgress struct {
	out   io.Writer
	asked int64
	last  speedtest.Update
	bar   *progressbar.ProgressBar
}

func (p *speedtestProgress) show(u speedtest.Update) {
	const steps = 100
	if p.last.MaxBytes == 0 {
		why := ""
		if u.MaxBytes < p.asked {
			why = ", half of what is left of the data plan"
		}
		fmt.Fprintf(p.out, "This takes up to 30 s, and uses up to %v%s.\n", record.Size(u.MaxBytes), why)
		if file, ok := p.out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
			p.bar = progressbar.NewOptions(steps, progressbar.OptionSetWriter(p.out), progressbar.OptionSetWidth(30),
				progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false))
		}
	}
	switch {
	case u.Result != nil:
	case p.bar != nil:
		p.bar.Describe(fmt.Sprintf("%-31s", u.Phase))
		_ = p.bar.Set(int(u.Done * steps)) // It is only decoration.
	case u.Phase != p.last.Phase:
		fmt.Fprintf(p.out, "%3.0f%%  %s\n", u.Done*steps, u.Phase)
	}
	p.last = u
}
