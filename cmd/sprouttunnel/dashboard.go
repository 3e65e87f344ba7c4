package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/dashboard"
)

func newDashboardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dashboard",
		Short: "Watch and control the tunnel in a browser",
		Long: `Dashboard opens a page that shows the link and your call as they happen, the
history, and what doctor finds. Its buttons test the speed, pause, and change the
profile and the multipath mode. On a relay it shows the clients.

It serves the page on loopback until Ctrl-C, at an address that holds a new token
each time. Run it as yourself, as a member of the group ` + api.Group + `.`,
		Example: `  sprouttunnel dashboard
  ssh -t -L 9520:127.0.0.1:9520 relay.example.org sprouttunnel dashboard --port 9520`,
		Args: onlyFlags,
	}
	findDaemon := daemonFlags(cmd)
	port := cmd.Flags().Uint16("port", 0, "listen on this `port` of 127.0.0.1 (default any free one)")
	noOpen := cmd.Flags().Bool("no-open", false, "only print the page's address")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		// Under sudo, this is the last chance to read the file that --config names.
		daemon, err := findDaemon()
		leftRoot, leaveErr := dashboard.LeaveRoot()
		if leaveErr != nil {
			return leaveErr
		}
		find := dashboard.Finder(findDaemon)
		if err == nil {
			find = func() (api.Client, error) { return daemon, nil }
			_, err = daemon.Status(ctx)
		}
		if err != nil && !errors.Is(err, api.ErrNotRunning) { // The page waits for a daemon that is stopped.
			return err
		}
		server, err := dashboard.Listen(dashboard.Options{Port: *port, Find: find})
		if err != nil {
			return err
		}
		server.Announce(cmd.OutOrStdout(), cmd.ErrOrStderr(), !*noOpen && !leftRoot) // sudo hides the desktop.
		if os.Geteuid() == 0 {
			fmt.Fprintf(cmd.ErrOrStderr(), "This runs as root, which it does not need: a member of the group %s can run it.\n", api.Group)
		}
		return server.Serve(ctx)
	}
	return cmd
}
