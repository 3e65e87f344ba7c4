package hostnet

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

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
	firewall firewall
	watcher  *watcher
	close    func() error
}

// StartRelay sets the host up, taking over whatever a crashed relay left. A step
// that fails is no error: see Faults.
func StartRelay(o RelayOptions) (*Relay, error) {
	r := &Relay{options: o, log: limited(o.Log), firewall: firewall{role: roleRelay}}
	r.close = sync.OnceValue(r.undo)
	var err error
	if r.device, err = openDevice(o.Interface, o.Addresses, r.log); err != nil {
		return nil, err
	}
	if r.journal, err = openJournal(roleRelay); err != nil {
		return nil, err
	}
	r.start()
	return r, nil
}

func (r *Relay) start() {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		1<<(unix.RTNLGRP_IPV4_NETCONF-1) | 1<<(unix.RTNLGRP_IPV6_NETCONF-1)
	r.watcher = newWatcher(groups, r.log)
	r.watcher.start(
		step{"forwarding", func() (bool, error) { return r.journal.enableForwarding(r.device) }},
		step{"nftables table", r.ensureTable},
		step{"interface", r.device.ensure},
		step{"journal", r.journal.ensureSaved},
	)

	problems, _ := ForwardingBlocks(r.device.name) // Advice only; doctor reports a failure to look.
	if network, err := ReadNetwork(r.device.name); err == nil {
		problems = append(problems, network.Overlaps(r.device.addresses)...)
	}
	warn(r.log, problems)
}

// Faults lists the steps that are failing now.
func (r *Relay) Faults() []Fault { return r.watcher.faults() }

func (r *Relay) ensureTable() (repaired bool, err error) {
	addresses, err := listAddresses()
	if err != nil {
		return false, err
	}
	isTunnel := func(name string) bool { return name == r.device.name }
	return r.firewall.ensure(relayRules{
		RelayOptions: r.options,
		device:       r.device,
		upstream6: slices.ContainsFunc(addresses, func(a netlink.Addr) bool {
			return a.LinkIndex != r.device.index && toAddr(a.IP).Is6()
		}),
		closed4: slices.DeleteFunc(r.journal.formerlyNotForwarding("ipv4"), isTunnel),
		closed6: slices.DeleteFunc(r.journal.formerlyNotForwarding("ipv6"), isTunnel),
	}.chains())
}

// Close leaves the host as it was found.
func (r *Relay) Close() error { return r.close() }

func (r *Relay) undo() error {
	defer r.journal.release()
	r.watcher.stop()
	return errors.Join(r.device.clear(), undoRelay(r.journal))
}

func undoRelay(j *journal) error {
	return errors.Join(j.restoreSysctls(), (&firewall{role: roleRelay}).remove())
}
