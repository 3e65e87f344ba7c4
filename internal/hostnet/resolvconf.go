package hostnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// resolvconfTimeout bounds a run of resolvconf and its hooks.
const resolvconfTimeout = 5 * time.Second

// ensureResolvconf registers our entry, and again if resolv.conf changes to
// lack our server. A file that names only a local resolver always lacks it.
func (r *resolver) ensureResolvconf() (changed bool, err error) {
	before, _ := readResolvConf(resolvConfPath)
	if r.registered != nil && (bytes.Equal(before, r.registered) || slices.Contains(parseNameservers(before), r.servers[0])) {
		return false, nil
	}
	if err := r.journal.addResolvconfEntry(r.device.name, r.servers); err != nil {
		return false, err
	}
	after, _ := readResolvConf(resolvConfPath)
	r.registered = append([]byte{}, after...)
	return !bytes.Equal(before, after), nil
}

// addResolvconfEntry registers servers as the exclusive ones where resolvconf knows
// how (openresolv), and else as the first: Debian's puts "tun*" ahead.
func (j *journal) addResolvconfEntry(device string, servers []netip.Addr) error {
	j.ResolvconfEntry = "tun." + device
	_ = j.save() // The entry destroys nothing, and a reboot removes it.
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
	ctx, cancel := context.WithTimeout(context.Background(), resolvconfTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "resolvconf", args...)
	cmd.Stdin, cmd.WaitDelay = bytes.NewReader(input), time.Second
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("resolvconf %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(output))
	}
	return nil
}
