package hostnet

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"
)

// RelayOptions describe a relay's host. The zero value of each switch is the default.
type RelayOptions struct {
	// Interface names an existing TUN device.
	Interface string
	// Addresses are the relay's own, each with the length of the tunnel's subnet.
	Addresses           []netip.Prefix
	NoNAT               bool
	AllowClientToClient bool
	AllowLinkLocal      bool
	// ListenPort is the tunnel's UDP port, which NAT gives to no client.
	ListenPort uint16
	// TCPPort, if set, must be open to clients too.
	TCPPort uint16
	// DNSPort, if set, receives what clients send to port 53 of Addresses.
	DNSPort uint16
	Log     *zap.Logger
}

// A Relay keeps the host forwarding for the tunnel's clients.
type Relay struct {
	options  RelayOptions
	log      *zap.Logger
	journal  *journal
	device   *device
	rules    relayRules
	firewall firewall
	watcher  *watcher
	advised  bool
	close    func() error
}

// StartRelay sets the host up, taking over whatever a crashed relay left. A step
// that fails is no error: see Faults.
func StartRelay(o RelayOptions) (*Relay, error) {
	r := &Relay{options: o, log: limited(o.Log), firewall: firewall{role: roleRelay}}
	r.close = sync.OnceValue(r.undo)
	_, _ = enableIPv6(o.Interface, o.Addresses) // If it fails, openDevice goes on without.
	var err error
	if r.device, err = openDevice(o.Interface, o.Addresses, r.log); err != nil {
		return nil, err
	}
	if r.journal, err = openJournal(roleRelay); err != nil {
		return nil, err
	}
	r.rules = relayRules{RelayOptions: o, device: r.device, serverPorts: readUDPServers()}
	r.start()
	return r, nil
}

func (r *Relay) start() {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE |
		1<<(unix.RTNLGRP_IPV4_NETCONF-1) | 1<<(unix.RTNLGRP_IPV6_NETCONF-1)
	r.watcher = newWatcher(groups, r.log)
	r.watcher.start(
		step{"forwarding", func() (bool, error) { return r.journal.enableForwarding(r.device) }},
		step{"nftables table", r.ensureTable},
		step{"IPv6", func() (bool, error) { return enableIPv6(r.device.name, r.device.addresses) }},
		step{"interface", r.device.ensure},
		step{"journal", r.journal.ensureSaved},
		step{"advice", r.advise},
	)
}

// advise logs what we cannot mend. At boot it waits for the network, and so for the firewalls.
func (r *Relay) advise() (bool, error) {
	if r.advised {
		return false, nil
	}
	network, _ := ReadNetwork(r.device.name) // Advice only; doctor reports a failure to look.
	if r.advised = slices.ContainsFunc(network.Routes, func(r Route) bool { return r.Prefix.Bits() == 0 || r.Prefix.Addr().IsGlobalUnicast() }); r.advised {
		blocks, _ := RelayBlocks(r.options)
		for _, b := range blocks {
			warn(r.log, []Problem{b.Problem})
		}
		warn(r.log, network.Overlaps(r.device.addresses))
	}
	return false, nil
}

// enableIPv6 turns IPv6 on for the tunnel's interface alone. With it off, the kernel
// discards the clients' packets before any rule can refuse them.
func enableIPv6(tunnel string, addresses []netip.Prefix) (changed bool, err error) {
	name := "net/ipv6/conf/" + tunnel + "/disable_ipv6"
	if _, wanted := addressLike(addresses, netip.IPv6Unspecified()); !wanted || readSysctl(name) != "1" {
		return false, nil
	}
	return true, writeSysctl(name, "0")
}

// TakesIPv6 reports whether the host answers the clients' IPv6, if only to refuse it.
func (r *Relay) TakesIPv6() bool { return r.device.has6() }

// Faults lists the steps that are failing now.
func (r *Relay) Faults() []Fault { return r.watcher.faults() }

func (r *Relay) ensureTable() (repaired bool, err error) {
	addresses, err := listAddresses()
	if err != nil {
		return false, err
	}
	isTunnel := func(name string) bool { return name == r.device.name }
	r.rules.upstream6 = slices.ContainsFunc(addresses, func(a netlink.Addr) bool {
		return a.LinkIndex != r.device.index && toAddr(a.IP).Is6()
	})
	r.rules.uplinkAddresses = nil
	for _, stranger := range strangers {
		if u, ok := findInternetLink(stranger); ok {
			r.rules.uplinkAddresses = append(r.rules.uplinkAddresses, u.own)
		}
	}
	r.rules.ipv6Off = ipv6Off() && !r.rules.upstream6
	r.rules.closed4 = slices.DeleteFunc(r.journal.closedInterfaces(unix.AF_INET), isTunnel)
	r.rules.closed6 = slices.DeleteFunc(r.journal.closedInterfaces(unix.AF_INET6), isTunnel)
	repaired, err = r.firewall.ensure(r.rules.chains())
	if errors.Is(err, unix.ENOENT) && !r.rules.noSocketLookup {
		r.rules.noSocketLookup = true
		repaired, err = r.firewall.ensure(r.rules.chains())
		r.rules.noSocketLookup = err == nil
	}
	if err == nil && r.rules.noSocketLookup {
		err = minorError{errors.New("the kernel lacks nft_socket, so some peer-to-peer calls need their own relays, and a client may be lent the UDP port of a new server")}
	}
	return repaired, err
}

// DNSPortInUse returns the port to which the relay's table redirects DNS, if it does.
func DNSPortInUse() (port uint16, found bool) {
	_ = withNftables(func(conn *nftables.Conn) error { // No table, no port.
		rules, err := conn.GetRules((&firewall{role: roleRelay}).table(), &nftables.Chain{Name: dnsChain})
		for _, rule := range rules {
			for _, e := range rule.Exprs {
				if value, ok := e.(*expr.Immediate); ok && len(value.Data) == 2 {
					port, found = binary.BigEndian.Uint16(value.Data), true
				}
			}
		}
		return err
	})
	return port, found
}

// Close leaves the host as it was found, but for what other programs now need.
func (r *Relay) Close() error { return r.close() }

func (r *Relay) undo() error {
	defer r.journal.release()
	r.watcher.stop()
	err := r.device.clear()
	for _, reason := range r.journal.handOver() {
		r.log.Info(reason)
	}
	return errors.Join(err, undoRelay(r.journal))
}

func undoRelay(j *journal) error {
	return errors.Join(j.restoreSysctls(), (&firewall{role: roleRelay}).remove())
}
