package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
)

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import [FILE]",
		Short: "Set up a client: install the file that the relay printed",
		Long: `Import checks a file from "sprouttunnel peer add" and saves it with mode 0600.
It reads standard input if no FILE is given, and never replaces a file.`,
		Example: `  sudo sprouttunnel import <<< "$(ssh relay.example.org cat laptop.toml)"`,
		Args:    cobra.MaximumNArgs(1),
	}
	path := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		source, name := cmd.InOrStdin(), "standard input"
		if len(args) == 1 && args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			source, name = file, args[0]
		} else {
			promptOnTerminal(cmd, "Paste the client's file, then press Ctrl-D.")
		}
		var received bytes.Buffer
		c, err := config.Create(*path, io.TeeReader(source, &received))
		if err != nil {
			return blameSource(err, *path, name, received.Bytes())
		}
		cmd.PrintErrf("Wrote %s. Start the %s:\n    %s\n", c.Path, c.Role, startCommandLine(c.Path))
		return nil
	}
	return cmd
}

// blameSource moves the problems that config finds from the file that was not
// written to the place that its text came from.
func blameSource(err error, path, source string, received []byte) error {
	if len(bytes.TrimSpace(received)) == 0 && !errors.As(err, new(*os.PathError)) {
		return fmt.Errorf("nothing arrived from %s, so %s was not written: check that ssh, or `peer add` on the relay, succeeded", source, path)
	}
	return errors.New(strings.ReplaceAll(err.Error(), "\n"+path+":", "\n"+source+":"))
}
