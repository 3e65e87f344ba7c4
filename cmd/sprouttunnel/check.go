package main

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/service"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the configuration file, and summarise it",
		Long: `Check reads the file as "run" would, and changes nothing. It prints each problem
with its remedy, or else the role, public key and main settings.`,
		Args: onlyFlags,
	}
	path := configFlag(cmd)
	quiet := cmd.Flags().BoolP("quiet", "q", false, "print only problems")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := service.Source{Path: *path}.Load()
		if err != nil {
			return err
		}
		for _, warning := range service.Exposures(c) {
			cmd.PrintErrln("warning:", warning)
		}
		if *quiet {
			return nil
		}
		return summarise(cmd.OutOrStdout(), c)
	}
	return cmd
}

func summarise(w io.Writer, c *config.Config) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(label string, value any) { fmt.Fprintf(table, "%s\t%v\n", label, value) }
	fmt.Fprintln(table, "The file is valid.")
	row("role", c.Role)
	row("public key", c.PrivateKey.Public())
	row("interface", c.Interface)
	row("addresses", formatAll(c.Addresses))
	if relay := c.Relay; relay != nil {
		row("listen port", relay.ListenPort)
		row("endpoints", formatAll(relay.Endpoints))
		row("peers", len(relay.Peers))
	}
	if client := c.Client; client != nil {
		row("relay key", client.RelayKey)
		row("endpoints", formatAll(client.Endpoints))
		row("routes", formatAll(client.Routes))
		row("dns", formatAll(client.DNS))
		row("kill switch", client.KillSwitch)
		row("controller", client.Controller)
		row("profile", client.Profile)
	}
	return table.Flush()
}
