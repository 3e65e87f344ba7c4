package hostnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"time"
)

// addResolvconfEntry registers servers as the exclusive ones where resolvconf knows
// how (openresolv), and else as the first: Debian's puts "tun*" ahead.
func (j *journal) addResolvconfEntry(device string, servers []netip.Addr) error {
	j.ResolvconfEntry = "tun." + device
	if err := j.save(); err != nil {
		return err
	}
	return runResolvconf(nameserverLines(servers), "-a", j.ResolvconfEntry, "-m", "0", "-x")
}

func (j *journal) removeResolvconfEntry() error {
	if j.ResolvconfEntry == "" {
		return nil
	}
	// With -f, an entry that is already gone is no error.
	if err := runResolvconf(nil, "-d", j.ResolvconfEntry, "-f"); err != nil && !errors.Is(err, exec.ErrNotFound) {
		return err
	}
	j.ResolvconfEntry = ""
	_ = j.save() // Removing it again would be harmless.
	return nil
}

func runResolvconf(input []byte, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), helperTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "resolvconf", args...)
	cmd.Stdin, cmd.WaitDelay = bytes.NewReader(input), time.Second
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("resolvconf %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(output))
	}
	return nil
}
