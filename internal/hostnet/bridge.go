package hostnet

import (
	"errors"
	"net/netip"
	"path"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func bridgeFirewall() firewall { return firewall{role: roleClient, bridge: true} }

// ensureSharing forwards between the shared interface and the tunnel, and for no
// other. An interface that is not there yet is no fault.
func (c *Client) ensureSharing() (repaired bool, err error) {
	var chains []*chain
	if c.rules.share != "" {
		links, listErr := dump(netlink.LinkList)
		if listErr != nil {
			return false, explain("list interfaces", listErr)
		}
		chains = c.rules.bridgeChains(links)
		var wanted []sysctl
		for _, name := range append(c.rules.openedForPause(), c.rules.share) {
			wanted = append(wanted, sysctl{forwardingOn(name), "1"})
		}
		err = errors.Join(c.journal.releaseForwarding(wanted), c.journal.setSysctls(wanted, nil), writeSysctl(forwardingOn(c.rules.device.name), "1"))
	}
	if chains == nil {
		c.bridge.installed = nil
		return false, errors.Join(err, removeBridgeTable()) // An earlier run's kill switch may have kept it.
	}
	repaired, tableErr := c.bridge.ensure(chains)
	return repaired, errors.Join(err, tableErr)
}

func forwardingOn(name string) string { return path.Join("net/ipv4/conf", name, "forwarding") }

// removeBridgeTable looks first, since a kernel may lack the whole family.
func removeBridgeTable() error {
	f := bridgeFirewall()
	found := withNftables(func(conn *nftables.Conn) error {
		_, err := conn.ListTableOfFamily(f.table().Name, nftables.TableFamilyBridge)
		return err
	})
	if found != nil {
		return nil
	}
	return f.remove()
}

// bridgeChains serve a bridge that has the phone on one port. Devices on the
// others send straight to the phone, so their frames never meet a routing rule
// unless they are readdressed to this host.
func (r clientRules) bridgeChains(links []netlink.Link) []*chain {
	i := slices.IndexFunc(links, func(l netlink.Link) bool { return l.Attrs().Name == r.share && l.Type() == "bridge" })
	if i < 0 {
		return nil
	}
	bridge := links[i].Attrs()
	divert := clause{
		&expr.Immediate{Register: 1, Data: []byte{unix.PACKET_HOST}},
		&expr.Meta{Key: expr.MetaKeyPKTTYPE, SourceRegister: true, Register: 1},
		&expr.Immediate{Register: 1, Data: bridge.HardwareAddr},
		&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseLLHeader, Len: 6},
	}
	linkLocal := frameTo(linkLocal6)

	frames := &chain{name: "divert"}
	frames.add(udp(), toPort(portRange{67, 68}), accept()) // DHCP
	if len(r.dns) > 0 {
		for _, query := range queries() {
			frames.add(query, linkLocal, drop()) // It cannot be routed, so the device asks its next server.
			frames.add(query, divert, accept())
		}
	}
	frames.add(linkLocal, accept())
	for _, lan := range r.connected {
		if lan.Interface == r.share {
			frames.add(frameTo(lan.Prefix), accept())
		}
	}
	for _, p := range r.prefixes {
		frames.add(frameTo(p), divert, accept())
	}

	const bridgeDestinationNAT = -300 // NF_BR_PRI_NAT_DST_BRIDGED
	arriving := filterChain("arriving", nftables.ChainHookPrerouting)
	arriving.priority = nftables.ChainPriorityRef(bridgeDestinationNAT)
	for _, l := range links {
		if l.Attrs().MasterIndex == bridge.Index {
			arriving.add(inOn(l.Attrs().Name), meta(expr.MetaKeyPKTTYPE, unix.PACKET_OTHERHOST), jump(frames.name))
		}
	}
	return []*chain{frames, arriving}
}

// frameTo is like to, for a bridge table, where the EtherType gives the family.
func frameTo(p netip.Prefix) clause {
	etherType := uint16(unix.ETH_P_IPV6)
	if p.Addr().Is4() {
		etherType = unix.ETH_P_IP
	}
	return slices.Concat(meta(expr.MetaKeyPROTOCOL, network16(etherType)...), to(p)[len(sameFamily(p.Addr())):])
}
