// Package doctor looks for the reasons why a tunnel does not work, and names a
// fix for each. It changes nothing on the host and does not disturb a running
// tunnel.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/status"
)

// A level says how much a finding matters.
type level string

const (
	fine level = "ok"
	// A warning may be intended, or may do no harm.
	warning level = "warn"
	fault   level = "FAIL"
	skipped level = "skip"
)

type finding struct {
	level     level
	what, fix string
}

func ok(format string, args ...any) []finding {
	return []finding{{level: fine, what: fmt.Sprintf(format, args...)}}
}

func fail(what, fix string) []finding { return []finding{{fault, what, fix}} }

func warn(what, fix string) []finding { return []finding{{warning, what, fix}} }

func skip(why string) []finding { return []finding{{level: skipped, what: why}} }

func findings(l level, problems []hostnet.Problem) (list []finding) {
	for _, p := range problems {
		list = append(list, finding{l, p.What, p.Fix})
	}
	return list
}

// An exam is what the checks know about the host.
type exam struct {
	// config is nil if the file did not load.
	config    *config.Config
	configErr error
	// daemon is nil unless the file's tunnel is running and answers.
	daemon     *status.Snapshot
	daemonErr  error
	privileged bool
	// cappedLinks may carry nothing, and config excludes them.
	cappedLinks []string

	// Checks set these for those after them.
	audit *hostnet.Audit
	// trials are nil until the links have been tried.
	trials           []trial
	ownFirewallDrops bool
	// relayAnswers is about handshakes, and the others about probes inside the tunnel.
	relayAnswers, relayProbes, tunnelDead bool
}

type check struct {
	name  string
	run   func(*exam, context.Context) []finding
	needs need
}

// A need is a reason to skip a check.
type need uint8

const (
	needsPrivilege need = 1 << iota
	// needsTunnel marks a check of what a pause, or going direct, undoes.
	needsTunnel
)

// checks lists those that apply to a file, which is nil if it did not load.
func checks(c *config.Config) []check {
	list := []check{
		{"configuration", (*exam).checkConfig, 0},
		{"capabilities", (*exam).checkCapabilities, 0},
		{"TUN device", (*exam).checkTUN, 0},
	}
	switch {
	case c == nil:
		return list
	case c.Role == config.RoleRelay:
		return append(list, []check{
			{"daemon", (*exam).checkDaemon, needsPrivilege},
			{"forwarding", (*exam).checkForwarding, 0},
			{"firewalls", (*exam).checkRelayFirewalls, needsPrivilege},
			{"subnets", (*exam).checkSubnets, 0},
			{"TCP address", (*exam).checkTCPAddress, 0},
			{"peers", (*exam).checkPeers, 0},
			{"DNS", (*exam).checkRelayDNS, needsPrivilege},
		}...)
	}
	return append(list, []check{
		{"daemon", (*exam).checkDaemon, needsPrivilege},
		{"firewalls", (*exam).checkClientFirewalls, needsPrivilege},
		{"subnets", (*exam).checkSubnets, 0},
		{"pause", (*exam).checkPause, 0},
		{"relay down", (*exam).checkRelayDown, 0},
		{"data plan", (*exam).checkDataPlans, 0},
		{"routes", (*exam).checkRoutes, needsPrivilege | needsTunnel},
		{"relay", (*exam).checkRelay, needsPrivilege},
		{"links", (*exam).checkLinks, 0},
		{"traffic", (*exam).checkTraffic, needsPrivilege | needsTunnel},
		{"DNS", (*exam).checkClientDNS, needsPrivilege | needsTunnel},
	}...)
}

// Run examines the host for the configuration that load returns, writing each
// finding as it comes. It returns an error if it found a fault.
func Run(ctx context.Context, w io.Writer, load func() (*config.Config, error)) error {
	faults := 0
	for name, f := range examine(ctx, load) {
		if f.level == fault {
			faults++
		}
		if err := write(w, name, f); err != nil {
			return err
		}
	}
	switch faults {
	case 0:
		return nil
	case 1:
		return errors.New("found 1 fault")
	}
	return fmt.Errorf("found %d faults", faults)
}

// examine yields each finding as it comes, with the name of its check.
func examine(ctx context.Context, load func() (*config.Config, error)) iter.Seq2[string, finding] {
	e := &exam{privileged: hasNetAdmin()}
	if e.config, e.configErr = load(); e.configErr != nil {
		e.config = nil
	} else if snapshot, err := api.ForInterface(e.config.Interface).Status(ctx); err == nil {
		e.daemon = &snapshot
		e.excludeCappedLinks()
	} else {
		e.daemonErr = err
	}
	return func(yield func(string, finding) bool) {
		for _, c := range checks(e.config) {
			for _, f := range e.perform(ctx, c) {
				if !yield(c.name, f) {
					return
				}
			}
		}
	}
}

func (e *exam) perform(ctx context.Context, c check) []finding {
	switch {
	case c.needs&needsPrivilege != 0 && !e.privileged:
		return skip("needs CAP_NET_ADMIN")
	case c.needs&needsTunnel != 0 && e.paused():
		return skip("the tunnel is paused")
	case c.needs&needsTunnel != 0 && e.direct():
		return skip("traffic goes out directly")
	}
	return c.run(e, ctx)
}

func write(w io.Writer, name string, f finding) error {
	label, text := fmt.Sprintf("%-4s  %-13s  ", f.level, name), f.what
	if f.fix != "" {
		text += "\nfix: " + f.fix
	}
	_, err := fmt.Fprintln(w, label+strings.ReplaceAll(text, "\n", "\n"+strings.Repeat(" ", len(label))))
	return err
}
