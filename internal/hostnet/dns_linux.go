package hostnet

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
)

// DetectDNSMode finds out who manages /etc/resolv.conf.
func DetectDNSMode() hostplan.DNSMode {
	target, err := filepath.EvalSymlinks(netmon.ResolvConfPath)
	if err != nil {
		target, _ = os.Readlink(netmon.ResolvConfPath) // At boot its manager has yet to write it.
	}
	content, _ := netmon.ReadResolvConf(netmon.ResolvConfPath)
	ours := bytes.HasPrefix(content, []byte(netmon.ResolvConfHeader))
	if strings.Contains(target, netmon.ResolvedDir+"/") || !ours && slices.Contains(netmon.Nameservers(content), netmon.ResolvedStub) {
		return hostplan.DNSResolved
	}
	firstLine, _, _ := bytes.Cut(content, []byte("\n"))
	if strings.Contains(target, "/resolvconf/") || bytes.Contains(firstLine, []byte("resolvconf")) {
		if _, err := exec.LookPath("resolvconf"); err == nil {
			return hostplan.DNSResolvconf
		}
	}
	return hostplan.DNSFile
}

// A resolver keeps the host's DNS pointed at servers.
type resolver struct {
	// DNS and device are what ensure last took.
	hostplan.DNS
	device  device
	journal *journal

	// chosen is the mode that suits the host. active is the one in use, or ""
	// while the host's DNS is left alone.
	chosen, active hostplan.DNSMode
	// registered is resolv.conf as resolvconf wrote it when it took entry.
	entry, registered []byte
}

func (r *resolver) ensure(d device, want hostplan.DNS) (repaired bool, err error) {
	r.device, r.DNS = d, want
	if r.chosen == "" || len(r.Servers) == 0 || r.choose() != r.chosen {
		// What an earlier run or mode left must not decide the choice.
		r.revertResolved()
		repaired, err = r.chosen != "", r.journal.restoreDNS()
		r.chosen, r.registered = r.choose(), nil
	}
	if len(r.Servers) == 0 {
		r.chosen, r.active = "", ""
		return false, err
	}
	changed, err := r.apply()
	if err == nil {
		r.active = r.chosen
		return repaired || changed, nil
	}
	r.active = hostplan.DNSRedirect
	if listed := netmon.SystemResolvers(); len(listed) > 0 && !slices.ContainsFunc(listed, canRedirect) {
		return false, fmt.Errorf("mode %s fails, and queries to the link-local resolver %s cannot be redirected: %w", r.chosen, listed[0], err)
	}
	return false, minorError{fmt.Errorf("mode %s fails, so queries are redirected into the tunnel: %w", r.chosen, err)}
}

// canRedirect is false for a server whose clients bind to its link.
func canRedirect(server netip.Addr) bool { return !server.Is6() || !server.IsLinkLocalUnicast() }

// choose looks each time, since a manager may start after us, or be replaced.
func (r *resolver) choose() hostplan.DNSMode {
	if r.Mode != hostplan.DNSAuto && r.Mode != "" {
		return r.Mode
	}
	if content, _ := netmon.ReadResolvConf(netmon.ResolvConfPath); len(content) == 0 && r.chosen != "" {
		return r.chosen // The file is being rewritten.
	}
	return DetectDNSMode()
}

func (r *resolver) apply() (changed bool, err error) {
	switch r.chosen {
	case hostplan.DNSResolved:
		return ensureResolved(r.device, r.Servers)
	case hostplan.DNSResolvconf:
		return r.ensureResolvconf()
	case hostplan.DNSFile:
		return r.journal.takeResolvFile(r.Servers)
	case hostplan.DNSRedirect:
		return false, nil
	}
	return false, fmt.Errorf("unknown DNS mode %q: use auto, resolved, resolvconf, file or redirect", r.Mode)
}

// needsRedirect reports whether programs may still ask a server other than ours.
func (r *resolver) needsRedirect() bool {
	if r.active == "" || r.active == hostplan.DNSRedirect {
		return r.active == hostplan.DNSRedirect
	}
	return slices.ContainsFunc(netmon.SystemResolvers(), func(server netip.Addr) bool {
		return !server.IsLoopback() && !slices.Contains(r.Servers, server)
	})
}

// restoreDNS undoes what outlives the process. systemd-resolved forgets an
// interface's settings by itself when the interface goes.
func (j *journal) restoreDNS() error {
	return errors.Join(j.removeResolvconfEntry(), j.restoreResolvFile())
}
