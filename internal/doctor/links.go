package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/locate"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/status"
)

var errNoLink = errors.New("no link that this client may use leads to the relay")

// A trial is a handshake over one link.
type trial struct {
	link      netmon.Link
	endpoints []netip.AddrPort
	answered  netip.AddrPort
	err       error
}

// relayAnswered is true of a refusal too.
func (t trial) relayAnswered() bool { return t.answered.IsValid() }

// linksTo returns a trial, not yet made, for each link that the client may use.
func (e *exam) linksTo(endpoints []netip.AddrPort) (trials []trial) {
	var addresses []netip.Addr
	for _, endpoint := range endpoints {
		addresses = append(addresses, endpoint.Addr())
	}
	host, _ := hostnet.Look(e.config.Interface, addresses...) // The routes check reports a failure to look.
	for _, link := range host.Links(hostnet.OptionsOf(e.config).Links, addresses...) {
		if reachable := slices.DeleteFunc(slices.Clone(endpoints), func(to netip.AddrPort) bool { return !link.Reaches(to.Addr()) }); len(reachable) > 0 {
			trials = append(trials, trial{link: link, endpoints: reachable})
		}
	}
	return trials
}

// try makes all the trials at once, and returns the one that says most about the relay.
func (e *exam) try(ctx context.Context, trials []trial) trial {
	var running sync.WaitGroup
	for i := range trials {
		t := &trials[i]
		running.Go(func() { t.answered, t.err = handshake(ctx, e.config, t.link, t.endpoints) })
	}
	running.Wait()
	e.trials = trials
	for _, telling := range []func(trial) bool{
		func(t trial) bool { return t.err == nil }, trial.relayAnswered,
		func(t trial) bool { return errors.Is(t.err, errSilent) }, func(trial) bool { return true },
	} {
		if i := slices.IndexFunc(trials, telling); i >= 0 {
			return trials[i]
		}
	}
	return trial{err: errNoLink}
}

// checkLinks reports the links, and the portals, that a working tunnel is getting around.
func (e *exam) checkLinks(ctx context.Context) (found []finding) {
	if !e.relayAnswers {
		return nil
	}
	var portals []status.Portal
	if e.daemon != nil {
		portals = e.daemon.Portals
	}
	for _, p := range portals {
		found = append(found, finding{warning, p.String(), status.PortalFix})
	}
	if e.trials == nil && len(e.linksTo(anywhere())) > 1 {
		endpoints, _ := locate.Relay(ctx, e.config) // Without them there is no trial.
		e.try(ctx, e.linksTo(endpoints))
	}
	if len(e.trials) < 2 || !slices.ContainsFunc(e.trials, trial.relayAnswered) {
		return found
	}
	for _, t := range e.trials {
		if t.relayAnswered() {
			found = append(found, ok("%s reaches the relay", t.link.Name)...)
		} else if !slices.ContainsFunc(portals, func(p status.Portal) bool { return p.Link == t.link.Name }) {
			found = append(found, finding{warning, fmt.Sprintf("%s does not reach the relay over UDP (%v), though another link does", t.link.Name, t.err),
				"check that link's own network, or list it in exclude_interfaces"})
		}
	}
	return found
}

// anywhere stands for the relay before it has been looked up.
func anywhere() (endpoints []netip.AddrPort) {
	for _, stranger := range inet.Strangers {
		endpoints = append(endpoints, netip.AddrPortFrom(stranger, 0))
	}
	return endpoints
}
