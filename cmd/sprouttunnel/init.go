package main

import (
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
)

func newInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --endpoint HOST:PORT",
		Short: "Set up a relay: make its key and its file",
		Long: `Init writes a commented relay file with a new private key, with mode 0600.
It never replaces a file.`,
		Example: "  sudo sprouttunnel init --endpoint relay.example.org:51900",
		Args:    onlyFlags,
	}
	path := configFlag(cmd)
	var options config.RelayOptions
	endpoints := cmd.Flags().StringSlice("endpoint", nil, "public `HOST:PORT` at which clients reach the relay; may be repeated")
	subnets := cmd.Flags().StringSlice("subnet", nil, "tunnel `subnet`, once for each family (default 198.19.64.0/20 and a random IPv6 /64)")
	cmd.Flags().Uint16Var(&options.ListenPort, "listen-port", 0, "UDP `port` to listen on (default the first endpoint's)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if len(*endpoints) == 0 {
			return fmt.Errorf("say where clients will reach this relay, as in `%s`", strings.TrimSpace(cmd.Example))
		}
		for _, text := range *endpoints {
			endpoint, err := config.ParseEndpoint(text)
			if err != nil {
				return fmt.Errorf("--endpoint: %w", err)
			}
			options.Endpoints = append(options.Endpoints, endpoint)
		}
		for _, text := range *subnets {
			subnet, err := netip.ParsePrefix(strings.TrimSpace(text))
			if err != nil {
				return fmt.Errorf("--subnet: %q is not a subnet: write one such as 198.19.64.0/20", text)
			}
			options.Subnets = append(options.Subnets, subnet)
		}
		c, err := config.CreateRelay(*path, options)
		if err != nil {
			return err
		}
		cmd.PrintErrf("Wrote %s. Open UDP port %d in your firewall, then add a client:\n    %s > laptop.toml\n",
			c.Path, c.Relay.ListenPort, commandLine("peer add laptop", c.Path))
		if c.Relay.ListenPort < firstUnprivilegedPort {
			cmd.PrintErr(lowPortHint)
		}
		return nil
	}
	return cmd
}

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import [FILE]",
		Short: "Set up a client: install the file that the relay printed",
		Long: `Import checks a file from "sprouttunnel peer add" and saves it with mode 0600.
It reads standard input if no FILE is given, and never replaces a file.`,
		Example: "  ssh root@relay.example.org sprouttunnel peer add laptop | sudo sprouttunnel import",
		Args:    cobra.MaximumNArgs(1),
	}
	path := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		source := cmd.InOrStdin()
		if len(args) == 1 && args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			source = file
		} else {
			promptOnTerminal(cmd, "Paste the client's file, then press Ctrl-D.")
		}
		c, err := config.Create(*path, source)
		if err != nil {
			return err
		}
		cmd.PrintErrf("Wrote %s. Start the %s:\n    %s\n", c.Path, c.Role, startCommandLine(c.Path))
		return nil
	}
	return cmd
}
