package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
)

const (
	forwarding4 = "net/ipv4/ip_forward"
	forwarding6 = "net/ipv6/conf/all/forwarding"

	acceptRAWhileRouting = "2"
)

// enableForwarding turns the host into a router for the tunnel's families.
func (j *journal) enableForwarding(d device) (changed bool, err error) {
	var changes []sysctl
	var sideEffects []string
	if d.has4() && netmon.Sysctl(forwarding4) == "0" {
		sideEffects = append(perInterface("ipv4", "forwarding"), "net/ipv4/conf/all/accept_redirects")
		changes = append(changes, sysctl{forwarding4, "1"})
	}
	if d.has6() && netmon.Sysctl(forwarding6) == "0" {
		// A router ignores advertisements, and forgets the default route that
		// they gave it, unless accept_ra is 2 beforehand.
		for _, name := range perInterface("ipv6", "accept_ra") {
			if netmon.Sysctl(name) == "1" && netmon.Sysctl(path.Join(path.Dir(name), "forwarding")) == "0" {
				changes = append(changes, sysctl{name, acceptRAWhileRouting})
			}
		}
		sideEffects = append(sideEffects, perInterface("ipv6", "forwarding")...)
		changes = append(changes, sysctl{forwarding6, "1"})
	}
	if err := j.setSysctls(changes, sideEffects); err != nil {
		return false, fmt.Errorf("turn on forwarding: %w", err)
	}
	return len(changes) > 0, nil
}

// ForwardingProblems finds what keeps a relay with these addresses from
// forwarding. One that is not running needs only to be able to turn it on.
func ForwardingProblems(host *netmon.Picture, addresses []netip.Prefix, running bool) (problems []Problem) {
	var names []string
	for _, p := range addresses {
		if p.Addr().Is6() {
			if !ipv6Off() {
				names = append(names, forwarding6)
			}
			continue
		}
		names = append(names, forwarding4)
		for _, r := range host.Routes {
			name := path.Join("net/ipv4/conf", r.Interface, "forwarding")
			if r.Prefix.Addr().Is4() && r.Prefix.Bits() == 0 && netmon.Sysctl(forwarding4) == "1" && netmon.Sysctl(name) == "0" {
				problems = append(problems, Problem{r.Interface + " does not forward the replies to clients", "sysctl -w " + name + "=1"})
			}
		}
	}
	for _, name := range names {
		if netmon.Sysctl(name) == "0" && (running || errors.Is(unix.Access(path.Join("/proc/sys", name), unix.W_OK), unix.EROFS)) {
			problems = append(problems, Problem{dotted(name) + " is off and the relay cannot turn it on",
				fmt.Sprintf("sysctl -w %[1]s=1, or start the container with --sysctl %[1]s=1", dotted(name))})
		}
	}
	return problems
}

// closedInterfaces names those that forward a family's packets only because we
// turned forwarding on, unless the administrator has since done so too.
func (j *journal) closedInterfaces(host *netmon.Picture, family int) (interfaces []string) {
	shared := forwardingSwitch(family)
	if _, ours := j.original(shared); !ours || len(j.newerThanOurChange(shared, filesThatTurnOn(shared))) > 0 {
		return nil
	}
	_, interfaces = j.newInterfaces(host, family)
	for _, s := range j.Sysctls {
		name := path.Base(path.Dir(s.Name))
		if s.Name == path.Join("net", inet.FamilyName(family), "conf", name, "forwarding") && s.Value == "0" {
			interfaces = append(interfaces, name)
		}
	}
	return slices.DeleteFunc(interfaces, func(name string) bool {
		return name == "all" || name == "default" || name == "lo" || name == host.Tunnel.Name
	})
}

// ipv6Off reports whether the kernel lacks IPv6, or new interfaces get none.
func ipv6Off() bool { return netmon.Sysctl("net/ipv6/conf/default/disable_ipv6") != "0" }

// perInterface returns each interface's copy of a setting, "default" included.
func perInterface(family, setting string) (names []string) {
	dir := path.Join("net", family, "conf")
	entries, _ := os.ReadDir(path.Join("/proc/sys", dir)) // A missing family has none.
	for _, e := range entries {
		if e.Name() != "all" {
			names = append(names, path.Join(dir, e.Name(), setting))
		}
	}
	return names
}
