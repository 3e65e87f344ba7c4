package hostnet

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/firewall"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

// Forwarding and src_valid_mark are switches for the whole host. A program that
// finds one already on leaves no record that it needs it, so we look for its
// traces, and turn the switch off again only if none is newer than our change.

// sysctlFiles are where an administrator sets a sysctl for good.
var sysctlFiles = []string{"/etc/sysctl.conf", "/etc/sysctl.d/*.conf", "/run/sysctl.d/*.conf", "/usr/lib/sysctl.d/*.conf", "/etc/ufw/sysctl.conf"}

func forwardingSwitch(family int) string {
	if family == unix.AF_INET {
		return forwarding4
	}
	return forwarding6
}

// switchOf returns the shared switch that a setting stands or falls with, if any.
func switchOf(name string) (shared string, family int) {
	switch {
	case name == srcValidMark:
		return srcValidMark, 0
	case !slices.Contains([]string{"ip_forward", "forwarding", "accept_ra", "accept_redirects"}, path.Base(name)):
		return "", 0
	case strings.HasPrefix(name, "net/ipv4/"):
		return forwarding4, unix.AF_INET
	}
	return forwarding6, unix.AF_INET6
}

// tracesOfUse describes the files and rules that rely on a switch.
func tracesOfUse(shared string) []string {
	_, family := switchOf(shared)
	if family == 0 {
		return append(filesThatTurnOn(shared), foreignMarkRules()...)
	}
	return append(filesThatTurnOn(shared), firewall.NATRules(family)...)
}

func filesThatTurnOn(name string) (files []string) {
	if name == forwarding4 {
		name = "(" + name + "|net/ipv4/conf/all/forwarding)"
	}
	line := regexp.MustCompile(`(?m)^\s*-?` + strings.ReplaceAll(name, "/", "[./]") + `\s*=\s*1\b`)
	for _, pattern := range sysctlFiles {
		matches, _ := filepath.Glob(pattern) // The patterns are well formed.
		for _, file := range matches {
			if text, err := os.ReadFile(file); err == nil && line.Match(text) {
				files = append(files, file)
			}
		}
	}
	return files
}

func foreignMarkRules() (found []string) {
	rules, _ := netmon.ListRules()
	for _, r := range rules {
		if r.Family == unix.AF_INET && r.Mark != 0 && r.Protocol != netmon.RouteProtocol {
			found = append(found, fmt.Sprintf("the routing rule for mark %#x", r.Mark))
		}
	}
	return found
}

// newInterfaces sorts those that have appeared since we turned forwarding on.
// Foreign ones are the networks of containers, virtual machines and other VPNs. The
// host's own, its hardware and its uplink, may just have come up after us.
func (j *journal) newInterfaces(host *netmon.Picture, family int) (foreign, own []string) {
	uplinks := host.Uplinks()
	for _, link := range host.Interfaces {
		name := link.Name
		if _, known := j.original(path.Join("net", inet.FamilyName(family), "conf", name, "forwarding")); known {
			continue
		}
		switch {
		case link.Kind == "device", slices.Contains(uplinks, name):
			own = append(own, name)
		case link.Has(family):
			foreign = append(foreign, name)
		}
	}
	return foreign, own
}

func (j *journal) newerThanOurChange(shared string, traces []string) []string {
	return slices.DeleteFunc(traces, func(trace string) bool { return slices.Contains(j.EarlierUses[shared], trace) })
}

// handOver forgets each switch that another program has come to need, with the
// settings that go with it, so that they stay as they are. It says which and why.
func (j *journal) handOver() (reasons []string) {
	for _, shared := range []string{forwarding4, forwarding6, srcValidMark} {
		if _, changed := j.original(shared); !changed {
			continue
		}
		users := j.newerThanOurChange(shared, tracesOfUse(shared))
		if _, family := switchOf(shared); family != 0 {
			host, _ := netmon.Read(netmon.Query{}) // What cannot be read has left no trace.
			foreign, _ := j.newInterfaces(host, family)
			users = append(foreign, users...)
		}
		if len(users) > 0 {
			reasons = append(reasons, fmt.Sprintf("%s stays on, for %s", dotted(shared), users[0]))
			j.Sysctls = slices.DeleteFunc(j.Sysctls, func(s sysctl) bool { of, _ := switchOf(s.Name); return of == shared })
		}
	}
	return reasons
}
