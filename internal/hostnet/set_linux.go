package hostnet

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/nft"
)

// A clientHost makes the host match one plan after another. It decides nothing itself.
type clientHost struct {
	journal            *journal
	device             device
	table, bridge, arp nft.Table
	pause              nft.OwnedTable
	dns                resolver
	// plan is the latest that Set took.
	plan             *hostplan.Plan
	linkRoutesFailed bool
}

func newClientHost(j *journal, d device) *clientHost {
	return &clientHost{
		journal: j, device: d, dns: resolver{journal: j}, plan: new(hostplan.Plan),
		table: roleClient.table(), bridge: bridgeTable(), arp: arpTable(), pause: nft.OwnedTable{Name: "pause"},
	}
}

func bridgeTable() nft.Table {
	return nft.Table{Name: string(roleClient), Family: nftables.TableFamilyBridge}
}
func arpTable() nft.Table {
	return nft.Table{Name: string(roleClient), Family: nftables.TableFamilyARP}
}

// Set applies every part of a plan, whatever becomes of the others.
func (h *clientHost) Set(p *hostplan.Plan) outcome {
	old := h.plan
	h.plan, h.device.addresses = p, p.Addresses
	differs := func(a, b any) bool { return !reflect.DeepEqual(a, b) }
	newAddresses := differs(old.Addresses, p.Addresses)
	return ensureAll(
		// An interface stops forwarding before the rule that guards it goes.
		step{"end of sharing", differs(old.Forwarding, p.Forwarding), func() (bool, error) { return false, h.journal.releaseForwarding(p.Forwarding) }},
		step{"pause", differs(old.PauseTable, p.PauseTable), func() (bool, error) { return false, h.ensurePause() }},
		// The table comes early, so that the kill switch covers the rest.
		step{"nftables table", differs(old.Table, p.Table), func() (bool, error) { return h.table.Ensure(p.Table) }},
		step{"reverse-path filter", false, h.journal.ensureSrcValidMark},
		step{"interface", newAddresses, h.ensureInterface},
		step{"routes of links", false, h.ensureLinkRoutes},
		step{"ARP of links", differs(old.ARPTable, p.ARPTable), h.ensureARP},
		// Rules come before routes, whose events make other VPNs look for a new way out.
		step{"routing rules", differs(old.Rules, p.Rules), func() (bool, error) { return ensureRules(p.Rules) }},
		step{"routes", differs(old.Routes, p.Routes), func() (bool, error) { return ensureRoutes(p.Routes, inTunnelTables) }},
		step{"DNS", newAddresses || differs(old.DNS, p.DNS), func() (bool, error) { return h.dns.ensure(h.device, p.DNS) }},
		step{"sharing", differs(old.BridgeTable, p.BridgeTable) || differs(old.Forwarding, p.Forwarding), h.ensureSharing},
		step{"NetworkManager", false, func() (bool, error) { return false, h.ensureConnectivityCheck() }},
		step{"journal", false, h.journal.ensureSaved},
	)
}

func (h *clientHost) ensurePause() error {
	err := h.pause.Ensure(h.plan.PauseTable, h.plan.PauseUntil)
	switch {
	case !errors.Is(err, nft.ErrNoOwnedTables):
		return err
	case h.plan.KillSwitch:
		return fmt.Errorf("%w, so stop the tunnel and run `sprouttunnel unblock`", err)
	}
	return minorError{fmt.Errorf("shared devices stay in the tunnel: %w", err)}
}

func (h *clientHost) ensureInterface() (changed bool, err error) {
	defer dropMulticastRoute(h.device)
	return h.device.ensure()
}

// ensureLinkRoutes reports no repair: the kernel drops these routes whenever a link blinks.
func (h *clientHost) ensureLinkRoutes() (bool, error) {
	_, err := ensureRoutes(h.plan.LinkRoutes, inLinkTables)
	// A link that went after the picture was read fails once, and its event brings another pass.
	repeated := h.linkRoutesFailed
	if h.linkRoutesFailed = err != nil; err != nil && repeated {
		return false, minorError{err}
	}
	return false, nil
}

func (h *clientHost) ensureARP() (repaired bool, err error) {
	if repaired, err = h.arp.Ensure(h.plan.ARPTable); err != nil {
		return false, minorError{fmt.Errorf("a strict rp_filter would cut off a link: %w", err)}
	}
	return repaired, nil
}

// ensureSharing finds no fault with an interface that is not there yet.
func (h *clientHost) ensureSharing() (repaired bool, err error) {
	var changes []sysctl
	for _, name := range h.plan.Forwarding {
		changes = append(changes, sysctl{forwardingOn(name), "1"})
	}
	repaired, err = h.bridge.Ensure(h.plan.BridgeTable)
	return repaired, errors.Join(err, h.journal.setSysctls(changes, nil))
}

func (h *clientHost) ensureConnectivityCheck() error {
	if h.plan.NoConnectivityCheck {
		return h.journal.pauseConnectivityCheck()
	}
	return h.journal.resumeConnectivityCheck()
}

// undoClient removes what any client has left, running or crashed.
func undoClient(j *journal, keepTable bool) error {
	dnsErr := j.restoreDNS()
	_, rulesErr := ensureRules(nil)
	_, routesErr := ensureRoutes(nil, func(netlink.Route) bool { return true })
	forwardingErr := j.releaseForwarding(nil)
	tableErr := new(arpTable()).Remove()
	if !keepTable {
		tableErr = errors.Join(tableErr, new(bridgeTable()).Remove(), new(roleClient.table()).Remove())
	}
	return errors.Join(dnsErr, rulesErr, routesErr, forwardingErr, tableErr, j.resumeConnectivityCheck(), j.restoreSysctls())
}
