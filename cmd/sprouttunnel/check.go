package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/service"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the configuration file, and summarise it",
		Long: `Check reads the file as "run" would, and changes nothing. It prints each problem
with its remedy, or else the role, public key and main settings. It warns of a
setting that the chosen controller ignores.`,
		Args: onlyFlags,
	}
	path := configFlag(cmd)
	quiet := cmd.Flags().BoolP("quiet", "q", false, "print only problems")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := service.Source{Path: *path}.Load()
		if err != nil {
			return err
		}
		for _, warning := range append(service.Exposures(c), ignoredSettings(c)...) {
			cmd.PrintErrln("warning:", warning)
		}
		if advice := hostnet.SplitDNSAdvice(c); advice.What != "" {
			cmd.PrintErrf("warning: %s: %s: %s\n", c.Path, advice.What, advice.Fix)
		}
		if *quiet {
			return nil
		}
		return summarise(cmd.OutOrStdout(), c)
	}
	return cmd
}

// ignoredSettings has no warning for a relay, whose clients choose the controllers.
func ignoredSettings(c *config.Config) (warnings []string) {
	client := c.Client
	if client == nil {
		return nil
	}
	isSet := map[string]bool{
		"profile":      client.Profile != "balanced",
		"confidence":   client.Confidence != 0,
		"delay_budget": client.DelayBudget != 0,
		"delta":        client.Delta != 0,
		"remy_table":   c.RemyTable != "",
	}
	for _, setting := range slices.Sorted(maps.Keys(isSet)) {
		if tuned := congestion.TunedBy[setting]; isSet[setting] && !slices.Contains(tuned, client.Controller) {
			warnings = append(warnings, fmt.Sprintf("%s: the %s controller ignores %s: remove it, or set controller to %s",
				c.Path, client.Controller, setting, strings.Join(tuned, " or ")))
		}
	}
	return warnings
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
		if relay.TCPPort != 0 {
			row("tcp port", relay.TCPPort)
			row("tcp endpoints", formatAll(relay.TCPEndpoints))
		}
		row("peers", len(relay.Peers))
	}
	if client := c.Client; client != nil {
		row("relay key", client.RelayKey)
		row("endpoints", formatAll(client.Endpoints))
		if len(client.TCPEndpoints) > 0 {
			row("tcp endpoints", formatAll(client.TCPEndpoints))
		}
		if client.Transport != "" {
			row("transport", client.Transport+" only")
		}
		if client.Proxy.IsSet() {
			row("proxy", client.Proxy)
		}
		row("routes", formatAll(client.Routes))
		if len(client.ExcludeRoutes) > 0 {
			row("excluded routes", formatAll(client.ExcludeRoutes))
		}
		row("dns", formatAll(client.DNS))
		row("kill switch", client.KillSwitch)
		if client.DirectWhenDown {
			row("relay down", "go direct")
		}
		row("multipath", client.Multipath)
		if client.DisableCallLane {
			row("call lane", "off")
		}
		if client.SpareMetered {
			row("metered links", "kept for calls and failover")
		}
		for _, plan := range client.DataPlans {
			row("link "+plan.Name, describePlan(plan))
		}
		row("controller", client.Controller)
		row("profile", client.Profile)
	}
	return table.Flush()
}

func describePlan(p config.DataPlan) string {
	text := map[config.Metered]string{
		config.MeteredAlways: "metered", config.MeteredNever: "not metered", config.MeteredAuto: "metered if NetworkManager says so",
	}[p.Metered]
	if p.Cap > 0 {
		text += fmt.Sprintf(", %.10g MB a month from day %d, then %s", float64(p.Cap)/1e6, p.ResetDay, p.AtCap)
	}
	return text
}
