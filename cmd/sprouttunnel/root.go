package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "sprouttunnel",
		Short: "A VPN that keeps calls prompt on a busy cellular link",
		Long: `SproutTunnel carries a laptop's traffic to a relay of your own. It forecasts
what the cellular link will deliver and keeps the carrier's queue short, so a
call stays prompt beside a download.

Start on the relay with "sprouttunnel init", then "sprouttunnel peer add".`,
		Version:       releaseVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w: see `%s --help`", err, cmd.CommandPath())
	})
	addGroup(root, "Set up", newInitCommand(), newPeerCommand(), newImportCommand(), newCheckCommand(), newGenkeyCommand(), newPubkeyCommand())
	addGroup(root, "Run", newRunCommand(), newReloadCommand(), newPauseCommand(), newResumeCommand(), newExecCommand(), newUnblockCommand())
	addGroup(root, "Watch and diagnose", newStatusCommand(), newDashboardCommand(), newHistoryCommand(), newNotifyCommand(), newDoctorCommand())
	addGroup(root, "Measure and experiment", newSpeedtestCommand(), newDemoCommand(), newRecordCommand(), newSimCommand(), newCompareCommand(), newTrainCommand())
	root.AddCommand(newVersionCommand(), newManCommand())
	return root
}

// The help lists each task's commands in the order of their use.
func init() { cobra.EnableCommandSorting = false }

// addGroup adds commands that the help lists under one task.
func addGroup(root *cobra.Command, task string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: task, Title: task + ":"})
	for _, cmd := range commands {
		cmd.GroupID = task
		root.AddCommand(cmd)
	}
}

// configFlag adds --config to a command.
func configFlag(cmd *cobra.Command) *string {
	path := cmd.Flags().StringP("config", "c", config.DefaultPath, "configuration `file`")
	_ = cmd.MarkFlagFilename("config", "toml") // fails only for a flag that does not exist
	return path
}

// onlyFlags replaces cobra.NoArgs, which calls a file's name an unknown command.
func onlyFlags(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes flags but no arguments: see `%s --help`", cmd.Name(), cmd.CommandPath())
	}
	return nil
}
