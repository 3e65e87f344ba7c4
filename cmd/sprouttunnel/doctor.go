package main

import (
	"github.com/spf13/cobra"

	"sprouttunnel/internal/doctor"
	"sprouttunnel/internal/service"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Find out why the tunnel does not work, and how to fix it",
		Long: `Check the configuration and the host, and print the fix for each fault. On a
client, also compare the routes, rules and DNS with the file, send traffic as far
as the relay, and resolve a name as programs do. It changes nothing, and is safe
beside a running tunnel. The exit status is 1 if there is a fault.`,
		Example: "  sudo sprouttunnel doctor",
		Args:    onlyFlags,
	}
	path := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return doctor.Run(cmd.Context(), cmd.OutOrStdout(), service.Source{Path: *path}.Load)
	}
	return cmd
}
