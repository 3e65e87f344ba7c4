package main

import (
	"fmt"
	"os/exec"
	"slices"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/doctor"
	"sprouttunnel/internal/firewall"
)

const notLastingHint = "Rules added with iptables or nft last until a reboot, so add them to your saved rules too."

// printFirewallCommands tells how to let a relay through this host's firewalls.
func printFirewallCommands(cmd *cobra.Command, c *config.Config) {
	blocks, err := doctor.RelayBlocks(c)
	if err != nil {
		cmd.PrintErrf("This host's firewall cannot be read (%v). Check it later with `%s`.\n", err, commandLine("doctor", c.Path))
	}
	if len(blocks) == 0 {
		return
	}
	cmd.PrintErrf("This host's firewall is in the way. Run these, or `%s`:\n", commandLine("init --open-firewall", c.Path))
	for _, b := range blocks {
		cmd.PrintErrf("    # %s\n", b.What)
		for _, command := range b.Commands {
			cmd.PrintErrf("    sudo %s\n", command)
		}
		if len(b.Commands) == 0 {
			cmd.PrintErrf("    # %s\n", b.Fix)
		}
	}
	printIfNotLasting(cmd, blocks)
}

// openFirewall runs the commands. The rules that result decide whether it worked,
// since firewall-cmd fails for what is already there.
func openFirewall(cmd *cobra.Command, c *config.Config) error {
	blocks, err := doctor.RelayBlocks(c)
	if err != nil {
		return err
	}
	for _, b := range blocks {
		for _, command := range b.Commands {
			cmd.PrintErrf("Running %s\n", command)
			if output, err := exec.CommandContext(cmd.Context(), command[0], command[1:]...).CombinedOutput(); err != nil {
				cmd.PrintErrf("%sThat failed: %v\n", output, err)
			}
		}
	}
	left, err := doctor.RelayBlocks(c)
	if err != nil {
		return err
	}
	for _, b := range left {
		if b.Sure {
			return fmt.Errorf("%s is ready, but %s: see `%s`", c.Path, b.What, commandLine("doctor", c.Path))
		}
		cmd.PrintErrf("%s. `doctor` on a connected client will tell.\n", b.What)
	}
	if len(left) == 0 {
		cmd.PrintErrln("This host's firewall lets the tunnel through.")
	}
	printIfNotLasting(cmd, blocks)
	return nil
}

func printIfNotLasting(cmd *cobra.Command, blocks []firewall.Block) {
	if slices.ContainsFunc(blocks, func(b firewall.Block) bool { return len(b.Commands) > 0 && !b.Lasting }) {
		cmd.PrintErrln(notLastingHint)
	}
}
