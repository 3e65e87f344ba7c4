package hostnet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// A device is the TUN interface and the addresses that it should have.
type device struct {
	name      string
	index     int
	addresses []netip.Prefix
	// addressFlags are IFA_F_* flags for each address.
	addressFlags int
}

func openDevice(name string, addresses []netip.Prefix, log *zap.Logger) (device, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return device{}, fmt.Errorf("find interface %s: %w", name, err)
	}
	host, _ := netmon.Read(netmon.Query{Tunnel: name}) // Its sysctls are read in any case.
	d := device{name: name, index: link.Attrs().Index, addresses: hostplan.UsableAddresses(host, addresses)}
	if len(d.addresses) < len(addresses) {
		log.Info("IPv6 is turned off on this host, so the tunnel carries only IPv4")
	}
	if len(d.addresses) == 0 {
		return device{}, fmt.Errorf("interface %s has no usable address: give it an IPv4 address, or turn IPv6 on", name)
	}
	// These only save chatter on a metered link, and go away with the device.
	_ = writeSysctl("net/ipv6/conf/"+name+"/addr_gen_mode", "1")
	_ = writeSysctl("net/ipv6/conf/"+name+"/accept_ra", "0")
	_ = netlink.LinkSetMulticastOff(link)
	return d, nil
}

func (d device) has4() bool {
	_, ok := inet.Like(d.addresses, netip.IPv4Unspecified())
	return ok
}

func (d device) has6() bool {
	_, ok := inet.Like(d.addresses, netip.IPv6Unspecified())
	return ok
}

// ensure brings the interface up with its addresses.
func (d device) ensure() (changed bool, err error) {
	link, err := netlink.LinkByIndex(d.index)
	if err != nil {
		return false, fmt.Errorf("find interface %s: %w", d.name, err)
	}
	var errs []error
	if link.Attrs().Flags&net.FlagUp == 0 {
		changed = true
		if err := netlink.LinkSetUp(link); err != nil {
			errs = append(errs, nft.Explain("bring up "+d.name, err))
		}
	}
	for _, p := range d.missingAddresses() {
		err := netlink.AddrAdd(link, &netlink.Addr{IPNet: inet.IPNet(p), Flags: d.addressFlags | unix.IFA_F_NODAD})
		if err != nil && !errors.Is(err, unix.EEXIST) {
			errs = append(errs, nft.Explain(fmt.Sprintf("give %s the address %s", d.name, p), err))
		}
		changed = changed || err == nil
	}
	return changed, errors.Join(errs...)
}

func (d device) missingAddresses() []netip.Prefix {
	have, _ := netmon.ListAddresses() // Then all are missing.
	return slices.DeleteFunc(slices.Clone(d.addresses), func(p netip.Prefix) bool {
		return slices.ContainsFunc(have, func(a netlink.Addr) bool { return a.LinkIndex == d.index && inet.Prefix(a.IPNet) == p })
	})
}

// clear removes the addresses, unless the device has gone and taken them along.
func (d device) clear() error {
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: d.index, Name: d.name}}
	var errs []error
	for _, p := range d.addresses {
		err := netlink.AddrDel(link, &netlink.Addr{IPNet: inet.IPNet(p)})
		if err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ENXIO) {
			errs = append(errs, nft.Explain("remove the address "+p.String(), err))
		}
	}
	return errors.Join(errs...)
}
