package testbed

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const tunPath = "/dev/net/tun"

// A Port is one end of a link: an interface to create on a host, and its
// addresses in CIDR form.
type Port struct {
	Host      *Host
	Name      string
	Addresses []string
}

// Port describes an interface for Veth or Emulate to create.
func (h *Host) Port(name string, addresses ...string) Port {
	return Port{Host: h, Name: name, Addresses: addresses}
}

func (p Port) configure() error {
	return errors.Join(p.Host.SetUp(p.Name, true), p.Host.AddAddress(p.Name, p.Addresses...))
}

// Veth joins two hosts by a virtual cable with no delay and no limit of rate.
func Veth(a, b Port) error {
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName = a.Name, b.Name
	pair.PeerNamespace = netlink.NsFd(b.Host.network.Fd())
	if err := a.Host.Netlink.LinkAdd(pair); err != nil {
		return fmt.Errorf("joining %s to %s: %w", a.Host.Name, b.Host.Name, err)
	}
	if err := errors.Join(a.configure(), b.configure()); err != nil {
		return err
	}
	// The kernel may take a second to act on a new carrier, and drops packets
	// until then. Asking about a link makes it act now.
	_, errA := a.Host.link(a.Name)
	_, errB := b.Host.link(b.Name)
	return errors.Join(errA, errB)
}

func (h *Host) link(name string) (netlink.Link, error) {
	link, err := h.Netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("finding %s on %s: %w", name, h.Name, err)
	}
	return link, nil
}

// SetUp brings an interface up or down.
func (h *Host) SetUp(device string, up bool) error {
	link, err := h.link(device)
	if err != nil {
		return err
	}
	if up {
		return h.Netlink.LinkSetUp(link)
	}
	return h.Netlink.LinkSetDown(link)
}

// AddAddress gives an interface addresses in CIDR form.
func (h *Host) AddAddress(device string, addresses ...string) error {
	return h.changeAddresses(device, addresses, func(link netlink.Link, address *netlink.Addr) error {
		if err := h.Netlink.AddrAdd(link, address); err != nil || device != "lo" {
			return err
		}
		return h.awaitLocal(address.IP)
	})
}

// awaitLocal waits for the kernel, which takes up an IPv6 address in the background
// and refuses packets for it until then. On a link, neighbour discovery tries again.
func (h *Host) awaitLocal(address net.IP) error {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if routes, _ := h.Netlink.RouteGet(address); len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL {
			return nil
		}
	}
	return errors.New("it did not become local")
}

// RemoveAddress undoes AddAddress.
func (h *Host) RemoveAddress(device string, addresses ...string) error {
	return h.changeAddresses(device, addresses, h.Netlink.AddrDel)
}

func (h *Host) changeAddresses(device string, addresses []string, change func(netlink.Link, *netlink.Addr) error) error {
	link, err := h.link(device)
	if err != nil {
		return err
	}
	for _, text := range addresses {
		address, err := netlink.ParseAddr(text)
		if err != nil {
			return err
		}
		if address.IP.To4() == nil {
			address.Flags = unix.IFA_F_NODAD
		}
		if err := change(link, address); err != nil {
			return fmt.Errorf("address %s of %s on %s: %w", text, device, h.Name, err)
		}
	}
	return nil
}

// Route adds or replaces the route to a prefix in CIDR form. The next hop is a
// gateway's address or an interface's name.
func (h *Host) Route(prefix, nextHop string) error { return h.RouteWithMetric(prefix, nextHop, 0) }

// RouteWithMetric is Route for one of several routes to a prefix. The lowest metric wins.
func (h *Host) RouteWithMetric(prefix, nextHop string, metric int) error {
	_, destination, err := net.ParseCIDR(prefix)
	if err != nil {
		return err
	}
	route := &netlink.Route{Dst: destination, Priority: metric}
	if gateway, err := netip.ParseAddr(nextHop); err == nil {
		route.Gw = gateway.AsSlice()
	} else {
		link, err := h.link(nextHop)
		if err != nil {
			return err
		}
		route.LinkIndex = link.Attrs().Index
	}
	if err := h.Netlink.RouteReplace(route); err != nil {
		return fmt.Errorf("routing %s by %s on %s: %w", prefix, nextHop, h.Name, err)
	}
	return nil
}

// Forward makes the host a router for IPv4 and, if the kernel has it, IPv6.
func (h *Host) Forward() error {
	if err := h.Sysctl("net/ipv6/conf/all/forwarding", "1"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return h.Sysctl("net/ipv4/ip_forward", "1")
}

// openTUN creates a TUN device that lasts until the file is closed.
func (h *Host) openTUN(name string) (file *os.File, err error) {
	err = h.Do(func() error {
		request, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		fd, err := unix.Open(tunPath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("opening %s: %w", tunPath, err)
		}
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			return errors.Join(fmt.Errorf("creating TUN device %s: %w", name, err), unix.Close(fd))
		}
		file = os.NewFile(uintptr(fd), name)
		return nil
	})
	return file, err
}
