package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/service"
	"sprouttunnel/internal/session"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the client or the relay, as the file says",
		Long: `Run carries traffic until SIGTERM or Ctrl-C, then undoes its changes to the host.
SIGQUIT ends it and leaves them for the next start, so that connections survive.
SIGHUP reloads the file; a bad file changes nothing. It needs root or CAP_NET_ADMIN.

The client's controller, profile and multipath mode apply to both directions.`,
		Example: "  sudo sprouttunnel run --config laptop.toml --profile latency",
		Args:    onlyFlags,
	}
	path := configFlag(cmd)
	var source service.Source
	choiceFlag(cmd, &source.Controller, "controller", congestion.Names(false))
	choiceFlag(cmd, &source.Profile, "profile", congestion.Profiles)
	choiceFlag(cmd, &source.Multipath, "multipath", session.ModeNames)
	cmd.Flags().StringVar(&source.RemyTable, "remy-table", "", "rule table `file` for the remy controller")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		source.Path = *path
		return service.Run(cmd.Context(), source, releaseVersion())
	}
	return cmd
}

func newReloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "reload PID",
		Short:  "Reload the daemon and wait for the outcome, for the systemd unit",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			pid, err := strconv.ParseInt(args[0], 10, 32)
			if err != nil || pid < 1 { // kill(2) takes the rest for groups of processes
				return fmt.Errorf("%q is not a process id", args[0])
			}
			return service.RequestReload(int(pid))
		},
	}
}

// choiceFlag adds a flag that overrides the file's setting of the same name.
func choiceFlag(cmd *cobra.Command, value *string, name string, choices []string) {
	cmd.Flags().StringVar(value, name, "", "override the file's "+name+" with this `name`: "+strings.Join(choices, ", "))
	// This fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}
