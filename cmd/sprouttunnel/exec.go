package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/spf13/cobra"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/program"
)

// A commandError is a command that exec could not start.
type commandError struct{ error }

// status is what a shell would exit with.
func (e commandError) status() int {
	if errors.Is(e.error, exec.ErrNotFound) || errors.Is(e.error, os.ErrNotExist) {
		return 127
	}
	return 126
}

func newExecCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec (--direct | --background) -- COMMAND [ARGUMENT...]",
		Short: "Run a command outside the tunnel, or behind all other traffic",
		Long: `Exec runs a command as you, and changes the way of its traffic and its
children's. The exit status and signals are the command's own.

With --direct, its connections and DNS go out directly, unprotected. With
--background, they use what the rest of the tunnel's traffic leaves.

It needs root, or membership of the group sprouttunnel. With the kill switch on,
only root can use --direct.`,
		Example: "  sprouttunnel exec --direct -- firefox --new-instance\n  sprouttunnel exec --background -- rsync -a photos backup:",
	}
	findDaemon := daemonFlags(cmd)
	direct := cmd.Flags().Bool("direct", false, "keep the command out of the tunnel")
	background := cmd.Flags().Bool("background", false, "put the command behind all other traffic")
	cmd.Flags().SetInterspersed(false)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *direct == *background || len(args) == 0 {
			return errors.New("exec takes either --direct or --background, and then a command: see `sprouttunnel exec --help`")
		}
		path, err := exec.LookPath(args[0])
		if err != nil {
			return commandError{err}
		}
		daemon, err := findDaemon()
		if err == nil {
			_, err = daemon.Status(cmd.Context()) // A stranger learns of the group, not of cgroups.
		}
		if err != nil {
			return err
		}
		leave, err := program.Enter()
		if err != nil {
			return err
		}
		defer leave()
		if _, err := api.Exec.Call(cmd.Context(), daemon, api.ExecRequest{Background: *background}); err != nil {
			return err
		}
		return commandError{fmt.Errorf("run %s: %w", path, syscall.Exec(path, args, os.Environ()))}
	}
	return cmd
}
