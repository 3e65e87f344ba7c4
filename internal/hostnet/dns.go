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
)

// A DNSMode is a way to make the host use the tunnel's resolvers.
type DNSMode string

// The modes. DNSAuto picks the one that suits the host. A mode that fails gives
// way to DNSRedirect, which needs nothing but nftables.
const (
	DNSAuto       DNSMode = "auto"
	DNSResolved   DNSMode = "resolved"
	DNSResolvconf DNSMode = "resolvconf"
	DNSFile       DNSMode = "file"
	DNSRedirect   DNSMode = "redirect"
)

// DetectDNSMode finds out who manages /etc/resolv.conf.
func DetectDNSMode() DNSMode {
	target, err := filepath.EvalSymlinks(resolvConfPath)
	if err != nil {
		target, _ = os.Readlink(resolvConfPath) // At boot its manager has yet to write it.
	}
	content, _ := readResolvConf(resolvConfPath)
	ours := bytes.HasPrefix(content, []byte(resolvConfHeader))
	if strings.Contains(target, resolvedDir+"/") || !ours && slices.Contains(parseNameservers(content), resolvedStub) {
		return DNSResolved
	}
	firstLine, _, _ := bytes.Cut(content, []byte("\n"))
	if strings.Contains(target, "/resolvconf/") || bytes.Contains(firstLine, []byte("resolvconf")) {
		if _, err := exec.LookPath("resolvconf"); err == nil {
			return DNSResolvconf
		}
	}
	return DNSFile
}

// A resolver keeps the host's DNS pointed at servers.
type resolver struct {
	mode    DNSMode
	servers []netip.Addr
	// search lists the domains that resolvconf would drop along with their servers.
	search  []string
	device  *device
	journal *journal

	// chosen is the mode that suits the host. active is the one in use, or ""
	// while the host's DNS is left alone.
	chosen, active DNSMode
	// registered is resolv.conf as resolvconf wrote it when it took entry.
	entry, registered []byte
}

func (r *resolver) ensure() (repaired bool, err error) {
	if r.chosen == "" || len(r.servers) == 0 || r.choose() != r.chosen {
		// What an earlier run or mode left must not decide the choice.
		r.revertResolved()
		repaired, err = r.chosen != "", r.journal.restoreDNS()
		r.chosen, r.registered = r.choose(), nil
	}
	if len(r.servers) == 0 {
		r.chosen, r.active = "", ""
		return false, err
	}
	changed, err := r.apply()
	if err == nil {
		r.active = r.chosen
		return repaired || changed, nil
	}
	r.active = DNSRedirect
	if listed := SystemResolvers(); len(listed) > 0 && !slices.ContainsFunc(listed, canRedirect) {
		return false, fmt.Errorf("mode %s fails, and queries to the link-local resolver %s cannot be redirected: %w", r.chosen, listed[0], err)
	}
	return false, minorError{fmt.Errorf("mode %s fails, so queries are redirected into the tunnel: %w", r.chosen, err)}
}

// canRedirect is false for a server whose clients bind to its link.
func canRedirect(server netip.Addr) bool { return !server.Is6() || !server.IsLinkLocalUnicast() }

// choose looks each time, since a manager may start after us, or be replaced.
func (r *resolver) choose() DNSMode {
	if r.mode != DNSAuto {
		return r.mode
	}
	if content, _ := readResolvConf(resolvConfPath); len(content) == 0 && r.chosen != "" {
		return r.chosen // The file is being rewritten.
	}
	return DetectDNSMode()
}

func (r *resolver) apply() (changed bool, err error) {
	switch r.chosen {
	case DNSResolved:
		return ensureResolved(r.device, r.servers)
	case DNSResolvconf:
		return r.ensureResolvconf()
	case DNSFile:
		return r.journal.takeResolvFile(r.servers)
	case DNSRedirect:
		return false, nil
	}
	return false, fmt.Errorf("unknown DNS mode %q: use auto, resolved, resolvconf, file or redirect", r.mode)
}

// needsRedirect reports whether programs may still ask a server other than ours.
func (r *resolver) needsRedirect() bool {
	if r.active == "" || r.active == DNSRedirect {
		return r.active == DNSRedirect
	}
	return slices.ContainsFunc(SystemResolvers(), func(server netip.Addr) bool {
		return !server.IsLoopback() && !slices.Contains(r.servers, server)
	})
}

// restoreDNS undoes what outlives the process. systemd-resolved forgets an
// interface's settings by itself when the interface goes.
func (j *journal) restoreDNS() error {
	return errors.Join(j.removeResolvconfEntry(), j.restoreResolvFile())
}
