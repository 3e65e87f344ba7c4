package hostnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"sprouttunnel/internal/netmon"
)

// resolvconfTimeout bounds a run of resolvconf and its hooks.
const resolvconfTimeout = 5 * time.Second

// ensureResolvconf registers our entry, and again if resolv.conf changes to
// lack our server. A file that names only a local resolver always lacks it.
func (r *resolver) ensureResolvconf() (changed bool, err error) {
	before, _ := netmon.ReadResolvConf(netmon.ResolvConfPath)
	entry := nameserverLines(r.Servers)
	if len(r.Search) > 0 {
		entry = fmt.Appendln(entry, "search", strings.Join(r.Search, " "))
	}
	same := r.registered != nil && bytes.Equal(entry, r.entry)
	if same && (bytes.Equal(before, r.registered) || slices.Contains(netmon.Nameservers(before), r.Servers[0])) {
		return false, nil
	}
	if err := r.journal.addResolvconfEntry(r.device.name, entry); err != nil {
		return false, err
	}
	after, _ := netmon.ReadResolvConf(netmon.ResolvConfPath)
	r.entry, r.registered = entry, append([]byte{}, after...)
	return same && !bytes.Equal(before, after), nil
}

// addResolvconfEntry registers the servers as the exclusive ones where resolvconf knows
// how (openresolv), and else as the first: Debian's puts "tun*" ahead.
func (j *journal) addResolvconfEntry(device string, entry []byte) error {
	j.ResolvconfEntry = "tun." + device
	_ = j.save() // The entry destroys nothing, and a reboot removes it.
	return runResolvconf(entry, "-a", j.ResolvconfEntry, "-m", "0", "-x")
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
	ctx, cancel := context.WithTimeout(context.Background(), resolvconfTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "resolvconf", args...)
	cmd.Stdin, cmd.WaitDelay = bytes.NewReader(input), time.Second
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("resolvconf %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(output))
	}
	return nil
}
