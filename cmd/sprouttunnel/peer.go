package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
)

func newPeerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peer",
		Short: "Add, list and remove a relay's clients",
		Args:  cobra.NoArgs, // with RunE, this makes a mistyped subcommand an error
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newPeerAddCommand(), newPeerListCommand(), newPeerRemoveCommand())
	return cmd
}

func newPeerAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Add a client, and print its file",
		Long: `Add gives a client a key and free addresses, appends it to the relay's file, and
prints the client's own file. The relay keeps no copy of the private key.

To keep the private key on the client, run
"sudo sprouttunnel genkey --output /etc/sprouttunnel/private.key" there, and
give what it prints to --public-key.`,
		Example:           "  sudo sprouttunnel peer add laptop > laptop.toml",
		Args:              oneName,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	path := configFlag(cmd)
	var options config.PeerOptions
	publicKey := cmd.Flags().String("public-key", "", "the client's public `key`, if it made its own")
	cmd.Flags().BoolVar(&options.Preshared, "preshared-key", false, "also make a pre-shared key")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		options.Name = args[0]
		if cmd.Flags().Changed("public-key") {
			if options.PublicKey, err = config.ParsePublicKey(*publicKey); err != nil {
				return fmt.Errorf("--public-key: %w", err)
			}
		}
		peer, err := config.AddPeer(*path, options, func(clientFile []byte) error {
			return writeSecret(cmd.OutOrStdout(), clientFile)
		})
		if err != nil {
			return err
		}
		cmd.PrintErrf("Added %s at %s.\n", peer.Name, formatAddresses(peer.Addresses))
		if err := applyToRelay(cmd, *path, "The running relay now accepts it."); err != nil {
			cmd.PrintErrln("warning:", err) // A failure would make scripts discard the client's only key.
		}
		return nil
	}
	return cmd
}

func newPeerListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the clients in the relay's file",
		Args:  onlyFlags,
	}
	path := configFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		peers, err := loadPeers(*path)
		if err != nil {
			return err
		}
		if *asJSON {
			return printPeersJSON(cmd, peers)
		}
		if len(peers) == 0 {
			cmd.PrintErrf("There are no peers. Add one with `%s`.\n", commandLine("peer add NAME", *path))
			return nil
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "NAME\tPUBLIC KEY\tADDRESSES")
		for _, peer := range peers {
			fmt.Fprintf(table, "%s\t%s\t%s\n", peer.Name, peer.PublicKey, formatAddresses(peer.Addresses))
		}
		return table.Flush()
	}
	return cmd
}

func printPeersJSON(cmd *cobra.Command, peers []config.Peer) error {
	type entry struct {
		Name      string           `json:"name"`
		PublicKey config.PublicKey `json:"public_key"`
		Preshared bool             `json:"has_preshared_key"`
		Addresses []netip.Prefix   `json:"addresses"`
	}
	entries := []entry{}
	for _, peer := range peers {
		entries = append(entries, entry{peer.Name, peer.PublicKey, !peer.PresharedKey.IsZero(), peer.Addresses})
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(map[string]any{"version": 1, "peers": entries})
}

func newPeerRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Remove a client",
		Args:  oneName,
	}
	path := configFlag(cmd)
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
		if peers, err := loadPeers(*path); err == nil && len(args) == 0 {
			for _, peer := range peers {
				names = append(names, peer.Name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := config.RemovePeer(*path, args[0]); err != nil {
			return err
		}
		cmd.PrintErrf("Removed %s.\n", args[0])
		return applyToRelay(cmd, *path, "The running relay has cut it off.")
	}
	return cmd
}

func oneName(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("give one name, as in `%s laptop`", cmd.CommandPath())
	}
	return nil
}

func loadPeers(path string) ([]config.Peer, error) {
	c, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	if c.Relay == nil {
		return nil, fmt.Errorf("%s is a client's file, and only a relay has peers: run this on the relay", path)
	}
	return c.Relay.Peers, nil
}

// applyToRelay reloads the relay that runs from a file, if one does, and then says done.
func applyToRelay(cmd *cobra.Command, path, done string) error {
	c, err := config.Load(path)
	if err != nil {
		return err
	}
	file, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	switch answer, err := api.Reload.Call(cmd.Context(), api.ForInterface(c.Interface), api.ReloadRequest{File: file}); {
	case answer.OtherFile, errors.Is(err, api.ErrNotRunning), errors.Is(err, api.ErrDenied), errors.Is(err, api.ErrOlderDaemon):
		cmd.PrintErrln(reloadHint(path))
	case err == nil:
		cmd.PrintErrln(done)
	default:
		return fmt.Errorf("the file has changed, but the running relay has not: %w\n%s", err, reloadHint(path))
	}
	return nil
}
