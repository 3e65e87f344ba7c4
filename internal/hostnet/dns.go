package hostnet

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"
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

// helperTimeout bounds a call to systemd-resolved or resolvconf.
const helperTimeout = 5 * time.Second

// DetectDNSMode finds out who manages /etc/resolv.conf.
func DetectDNSMode() DNSMode {
	target, _ := filepath.EvalSymlinks(resolvConfPath) // A missing file is a plain one.
	content, _ := readResolvConf(resolvConfPath)
	if strings.HasPrefix(target, "/run/systemd/resolve/") || slices.Contains(parseNameservers(content), resolvedStub) {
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
	device  *device
	journal *journal
	log     *zap.Logger

	started bool
	// active is the mode in use, or "" while the host's DNS is left alone.
	active DNSMode
}

func (r *resolver) ensure() (repaired bool, err error) {
	switch {
	case !r.started:
		r.started = true
		if err := r.journal.restoreDNS(); err != nil {
			r.log.Warn("cannot undo the DNS settings of an earlier run", zap.Error(err))
		}
		err = r.start()
	case r.active == DNSFile && r.mode != DNSFile && DetectDNSMode() != DNSFile:
		// A manager that starts after us has taken the file over.
		repaired, err = true, errors.Join(r.journal.restoreResolvFile(), r.start())
	case r.active == DNSFile:
		repaired, err = r.journal.takeResolvFile(r.servers)
	}
	if err != nil {
		if r.active == "" {
			return false, err
		}
		r.log.Warn("cannot set the host's resolver, so DNS queries are redirected into the tunnel instead",
			zap.String("tried", string(r.active)), zap.Error(err))
		r.active = DNSRedirect
	}
	return repaired, nil
}

func (r *resolver) start() (err error) {
	if len(r.servers) == 0 {
		return nil
	}
	r.active = r.mode
	if r.mode == DNSAuto {
		r.active = DetectDNSMode()
	}
	switch r.active {
	case DNSResolved:
		err = setResolved(r.device, r.servers)
	case DNSResolvconf:
		err = r.journal.addResolvconfEntry(r.device.name, r.servers)
	case DNSFile:
		_, err = r.journal.takeResolvFile(r.servers)
	case DNSRedirect:
	default:
		r.active = ""
		err = fmt.Errorf("unknown DNS mode %q: use auto, resolved, resolvconf, file or redirect", r.mode)
	}
	return err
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
