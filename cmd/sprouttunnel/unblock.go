package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/hostnet"
)

func newUnblockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unblock",
		Short: "Lift the kill switch and clean up after a crash",
		Long: `Lift the kill switch, which stays on when the tunnel stops or crashes, and undo
whatever else a crash left: DNS settings, routing rules, nftables tables and
sysctls. Stop the tunnel first. It needs root, but no configuration file.`,
		Example: "  sudo systemctl stop sprouttunnel && sudo sprouttunnel unblock",
		Args:    onlyFlags,
	}
	keep := cmd.Flags().Bool("keep-kill-switch", false, "clean up before a restart: keep the kill switch, and a relay's NAT")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		removed, err := hostnet.Unblock(*keep)
		switch {
		case removed.KillSwitch:
			fmt.Fprintln(cmd.OutOrStdout(), "The kill switch is off: traffic now goes outside the tunnel.")
		case removed.Client || removed.Relay:
			fmt.Fprintln(cmd.OutOrStdout(), "Restored the host's settings.")
		case err == nil && !*keep:
			fmt.Fprintln(cmd.OutOrStdout(), "Nothing to undo.")
		}
		return err
	}
	return cmd
}
