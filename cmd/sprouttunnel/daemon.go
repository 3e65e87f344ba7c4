package main

import (
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/status"
)

// daemonFlags adds the flags that choose a daemon, and returns a way to find it.
func daemonFlags(cmd *cobra.Command) func() (api.Client, error) {
	path := configFlag(cmd)
	device := cmd.Flags().StringP("interface", "i", "", "the tunnel's interface `name`, if several are running")
	cmd.MarkFlagsMutuallyExclusive("config", "interface")
	return func() (api.Client, error) {
		switch {
		case *device != "":
			return api.ForInterface(*device), nil
		case !cmd.Flags().Changed("config"):
			return api.Find(cmd.Context())
		}
		c, err := config.Load(*path)
		if err == nil {
			return api.ForInterface(c.Interface), nil
		}
		// A member of the group can read neither the file nor a key file that it names.
		daemon, findErr := api.FindByConfig(cmd.Context(), *path)
		if findErr == nil || errors.Is(err, os.ErrPermission) || errors.Is(findErr, api.ErrDenied) {
			return daemon, findErr
		}
		return api.Client{}, err
	}
}

// fetchWhenFound looks for the daemon until it has found it, for a command that may start first.
func fetchWhenFound(ctx context.Context, find func() (api.Client, error)) func() (status.Snapshot, error) {
	var daemon api.Client
	return func() (s status.Snapshot, err error) {
		if daemon == (api.Client{}) {
			if daemon, err = find(); err != nil {
				return s, err
			}
		}
		return daemon.Status(ctx)
	}
}
