package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"sprouttunnel/config"
	"sprouttunnel/internal/atomicfile"
)

func newGenkeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "genkey",
		Short: "Make a private key",
		Long: `Genkey prints a new private key in WireGuard's base64 form. It also serves as a
pre-shared key. With --output it saves the key in a new file, with mode 0600,
and prints the public key instead.`,
		Example: "  sudo sprouttunnel genkey --output /etc/sprouttunnel/private.key",
		Args:    onlyFlags,
	}
	output := cmd.Flags().StringP("output", "o", "", "save the key in this new `file`, and print its public key")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		key := config.GenerateKey()
		line := []byte(key.Reveal() + "\n")
		if *output == "" {
			return writeSecret(cmd.OutOrStdout(), line)
		}
		if err := atomicfile.Create(*output, line); errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%w, and may hold a key: `sprouttunnel pubkey` prints that key's public half", err)
		} else if err != nil {
			return err
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), key.Public())
		return err
	}
	return cmd
}

func newPubkeyCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "pubkey",
		Short:   "Print the public half of the private key on standard input",
		Example: "  sudo cat /etc/sprouttunnel/private.key | sprouttunnel pubkey",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 { // not quoted, since it may be the key
				return errors.New("pubkey takes no arguments: give it the private key on standard input")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			promptOnTerminal(cmd, "Paste the private key, then press Enter and Ctrl-D.")
			key, err := config.ReadKey(cmd.InOrStdin())
			if err != nil {
				return fmt.Errorf("standard input: %w", err)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), key.Public())
			return err
		},
	}
}

// writeSecret writes to standard output. If that is a file, which the shell
// made readable by all, it is made private first and synced afterwards.
func writeSecret(out io.Writer, secret []byte) error {
	file, isFile := out.(*os.File)
	if isFile {
		info, err := file.Stat()
		isFile = err == nil && info.Mode().IsRegular()
	}
	if isFile {
		_ = file.Chmod(0o600) // a FAT memory stick has no modes
	}
	if _, err := out.Write(secret); err != nil || !isFile {
		return err
	}
	return file.Sync()
}
