package hostnet

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"sprouttunnel/internal/netmon"
)

// srcValidMark makes the reverse-path filter take a packet's mark into account.
const srcValidMark = "net/ipv4/conf/all/src_valid_mark"

// A sysctl is a kernel setting, named by its path under /proc/sys.
type sysctl struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

func isNetworkSysctl(name string) bool {
	return strings.HasPrefix(name, "net/") && path.Clean(name) == name
}

func dotted(name string) string { return strings.ReplaceAll(name, "/", ".") }

// writeSysctl skips a value that is already right, which suits containers
// whose /proc/sys is read-only.
func writeSysctl(name, value string) error {
	if now := netmon.Sysctl(name); now == value || now == "" {
		return nil
	}
	if err := os.WriteFile(path.Join("/proc/sys", name), []byte(value), 0o600); err != nil {
		return fmt.Errorf("%w; set it from outside with `sysctl -w %s=%s`", err, dotted(name), value)
	}
	return nil
}

// original returns the value that a setting had before we changed it.
func (j *journal) original(name string) (string, bool) {
	for _, s := range j.Sysctls {
		if s.Name == name {
			return s.Value, true
		}
	}
	return "", false
}

// setSysctls makes the changes in order. sideEffects names the settings that
// the kernel overwrites along with them; those are restored after the changes.
func (j *journal) setSysctls(changes []sysctl, sideEffects []string) error {
	changes = slices.DeleteFunc(slices.Clone(changes), func(s sysctl) bool { now := netmon.Sysctl(s.Name); return now == s.Value || now == "" })
	if len(changes) == 0 {
		return nil
	}
	names := slices.Clone(sideEffects)
	for _, s := range changes {
		names = append(names, s.Name)
	}
	for _, name := range names {
		if _, known := j.original(name); !known {
			if value := netmon.Sysctl(name); value != "" {
				j.Sysctls = append(j.Sysctls, sysctl{name, value})
			}
			if shared, _ := switchOf(name); shared == name {
				if j.EarlierUses == nil {
					j.EarlierUses = map[string][]string{}
				}
				j.EarlierUses[name] = tracesOfUse(name)
			}
		}
	}
	_ = j.save() // A reboot undoes these too, so they need not wait for it. ensureSaved reports it.
	var errs []error
	for _, s := range changes {
		errs = append(errs, writeSysctl(s.Name, s.Value))
	}
	return errors.Join(errs...)
}

// restoreSysctls leaves alone what another program now needs, or has set itself.
func (j *journal) restoreSysctls() error {
	j.handOver()
	var errs []error
	for _, s := range slices.Backward(j.Sysctls) {
		if path.Base(s.Name) != "accept_ra" || netmon.Sysctl(s.Name) == acceptRAWhileRouting {
			errs = append(errs, writeSysctl(s.Name, s.Value))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	j.Sysctls, j.EarlierUses = nil, nil
	return j.save()
}

// releaseForwarding restores each interface's forwarding that a client no longer wants.
func (j *journal) releaseForwarding(wanted []string) (err error) {
	before, routing := len(j.Sysctls), netmon.Sysctl(forwarding4) == "1"
	j.Sysctls = slices.DeleteFunc(j.Sysctls, func(s sysctl) bool {
		if s.Name == srcValidMark || slices.ContainsFunc(wanted, func(name string) bool { return forwardingOn(name) == s.Name }) {
			return false
		}
		if routing { // Another program now forwards for every interface.
			return true
		}
		writeErr := writeSysctl(s.Name, s.Value)
		err = errors.Join(err, writeErr)
		return writeErr == nil
	})
	if len(j.Sysctls) < before {
		_ = j.save() // ensureSaved reports it.
	}
	return err
}

func (j *journal) ensureSrcValidMark() (changed bool, err error) {
	changed = netmon.Sysctl(srcValidMark) == "0"
	if err := j.setSysctls([]sysctl{{srcValidMark, "1"}}, nil); err != nil {
		return false, minorError{fmt.Errorf("a strict rp_filter would drop the relay's packets: %w", err)}
	}
	return changed, nil
}

func forwardingOn(name string) string { return path.Join("net/ipv4/conf", name, "forwarding") }
