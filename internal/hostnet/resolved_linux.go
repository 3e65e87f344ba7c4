package hostnet

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
)

var resolved = busService{name: "org.freedesktop.resolve1", iface: "org.freedesktop.resolve1.Manager", path: "/org/freedesktop/resolve1"}

// resolvedLinks are the settings of each interface by its index, and the global ones at 0.
type resolvedLinks map[int32]resolvedLink

type resolvedLink struct {
	servers []netip.Addr
	// catchAll is the routing domain "~.", which draws every query that no other
	// interface has a longer domain for.
	catchAll bool
}

func (l resolvedLink) sendsAllTo(servers []netip.Addr) bool {
	return l.catchAll && len(l.servers) > 0 && !slices.ContainsFunc(l.servers, func(s netip.Addr) bool { return !slices.Contains(servers, s) })
}

func readResolved(s busService) (resolvedLinks, error) {
	var servers []struct {
		Link, Family int32
		Address      []byte
	}
	var domains []struct {
		Link        int32
		Name        string
		RoutingOnly bool
	}
	if err := errors.Join(s.get("DNS", &servers), s.get("Domains", &domains)); err != nil {
		return nil, err
	}
	links := resolvedLinks{}
	for _, server := range servers {
		links[server.Link] = resolvedLink{servers: append(links[server.Link].servers, inet.Addr(server.Address))}
	}
	for _, domain := range domains {
		if domain.Name == "." {
			links[domain.Link] = resolvedLink{links[domain.Link].servers, true}
		}
	}
	return links, nil
}

// ensureResolved makes the device's servers the ones for every query.
func ensureResolved(d device, servers []netip.Addr) (changed bool, err error) {
	err = resolved.converse(func(s busService) error {
		links, err := readResolved(s)
		if link := links[int32(d.index)]; link.sendsAllTo(servers) && len(link.servers) == len(servers) {
			return nil
		}
		changed = err == nil // What cannot be read is set again, unreported.
		return setResolved(s, d, servers)
	})
	return changed, err
}

func setResolved(s busService, d device, servers []netip.Addr) error {
	type server struct {
		Family  int32
		Address []byte
	}
	type domain struct {
		Name        string
		RoutingOnly bool
	}
	list := make([]server, len(servers))
	for i, addr := range servers {
		list[i] = server{int32(inet.Family(addr)), addr.AsSlice()}
	}
	link := int32(d.index)
	err := s.call("SetLinkDNS", link, list)
	for isBusError(err, "org.freedesktop.resolve1.NoSuchLink") {
		time.Sleep(settle) // It has not yet heard of the new interface.
		err = s.call("SetLinkDNS", link, list)
	}
	if err = errors.Join(err, s.call("SetLinkDomains", link, []domain{{".", true}})); err != nil {
		return err
	}
	// The rest refines, and older releases lack some of it.
	_ = s.call("SetLinkDefaultRoute", link, true)
	// Multicast lookups are for a LAN. Here they would only spend data.
	_ = s.call("SetLinkLLMNR", link, "no")
	_ = s.call("SetLinkMulticastDNS", link, "no")
	if inet.Contains(d.addresses, servers[0]) {
		_ = s.call("SetLinkDNSOverTLS", link, "no") // The relay speaks plain DNS inside the tunnel.
	}
	_ = s.call("FlushCaches")
	return nil
}

// revertResolved only hastens what removing the device does, so it cannot fail.
func (r *resolver) revertResolved() {
	if r.active == hostplan.DNSResolved {
		_ = resolved.converse(func(s busService) error { return s.call("RevertLink", int32(r.device.index)) })
	}
}
