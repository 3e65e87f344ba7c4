package main

import (
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/doctor"
)

func newInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --endpoint HOST:PORT",
		Short: "Set up a relay: make its key and its file",
		Long: `Init writes a commented relay file with a new private key, with mode 0600.
It never replaces a file. It then prints the commands that this host's firewall
needs, or runs them with --open-firewall. That flag alone does so for a file that
already exists.`,
		Example: "  sudo sprouttunnel init --endpoint relay.example.org:51900 --open-firewall",
		Args:    onlyFlags,
	}
	path := configFlag(cmd)
	var options config.RelayOptions
	endpoints := cmd.Flags().StringSlice("endpoint", nil, "public `HOST:PORT` at which clients reach the relay; may be repeated")
	subnets := cmd.Flags().StringSlice("subnet", nil, "tunnel `subnet`, once for each family (default 198.19.64.0/20 and a random IPv6 /64)")
	cmd.Flags().Uint16Var(&options.ListenPort, "listen-port", 0, "UDP `port` to listen on (default the first endpoint's)")
	cmd.Flags().Uint16Var(&options.TCPPort, "tcp-port", 0, "TCP `port` to listen on as well, such as 443, for networks that block UDP")
	open := cmd.Flags().Bool("open-firewall", false, "let the tunnel through ufw, firewalld, Docker's rules or your own")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		onlyOpen := *open && len(*endpoints)+len(*subnets) == 0 && options.ListenPort == 0 && options.TCPPort == 0
		if _, err := os.Stat(*path); err == nil && onlyOpen {
			return openFirewallOfExisting(cmd, *path)
		}
		if len(*endpoints) == 0 {
			return fmt.Errorf("say where clients will reach this relay, as in `%s`", strings.TrimSpace(cmd.Example))
		}
		if err := parseNetworkFlags(&options, *endpoints, *subnets); err != nil {
			return err
		}
		c, err := config.CreateRelay(*path, options)
		if err != nil {
			return err
		}
		cmd.PrintErrf("Wrote %s.\n", c.Path)
		if !*open {
			printFirewallCommands(cmd, c)
		} else if err := openFirewall(cmd, c); err != nil {
			return err
		}
		cmd.PrintErrf("Open %s in your provider's firewall, then add a client:\n    %s > laptop.toml\n",
			doctor.RelayPorts(c.Relay), commandLine("peer add laptop", c.Path))
		return nil
	}
	return cmd
}

func openFirewallOfExisting(cmd *cobra.Command, path string) error {
	c, err := config.Load(path)
	if err != nil {
		return err
	}
	if c.Relay == nil {
		return fmt.Errorf("%s is a client's file: run this on the relay", path)
	}
	return openFirewall(cmd, c)
}

func parseNetworkFlags(options *config.RelayOptions, endpoints, subnets []string) error {
	for _, text := range endpoints {
		endpoint, err := config.ParseEndpoint(text)
		if err != nil {
			return fmt.Errorf("--endpoint: %w", err)
		}
		options.Endpoints = append(options.Endpoints, endpoint)
	}
	for _, text := range subnets {
		subnet, err := netip.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			return fmt.Errorf("--subnet: %q is not a subnet: write one such as 198.19.64.0/20", text)
		}
		options.Subnets = append(options.Subnets, subnet)
	}
	return nil
}
