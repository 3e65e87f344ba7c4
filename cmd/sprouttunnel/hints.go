package main

import (
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"sprouttunnel/config"
	"sprouttunnel/internal/firewall"
)

// commandLine spells out a command on the file at path, ready to paste into a shell.
func commandLine(command, path string) string {
	if path == config.DefaultPath {
		return "sudo sprouttunnel " + command
	}
	return "sprouttunnel " + command + " " + firewall.Command{"--config", path}.String()
}

func startCommandLine(path string) string {
	if path == config.DefaultPath {
		return "sudo systemctl enable --now sprouttunnel"
	}
	return "sudo " + commandLine("run", path)
}

func reloadHint(path string) string {
	if path == config.DefaultPath {
		return "If the relay is running, apply this with `sudo systemctl reload sprouttunnel`."
	}
	return "If the relay is running, send it SIGHUP to apply this."
}

// promptOnTerminal keeps a command that waits for input from seeming to hang.
func promptOnTerminal(cmd *cobra.Command, prompt string) {
	if file, ok := cmd.InOrStdin().(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		cmd.PrintErrln(prompt)
	}
}
