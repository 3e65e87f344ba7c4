package hostnet

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/google/nftables/expr"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/firewall"
	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// A Relay keeps the host forwarding for the tunnel's clients.
type Relay struct {
	options hostplan.Relay
	log     *zap.Logger
	journal *journal
	device  device
	keeper  *keeper
	public  *publicAddress
	close   func() error

	// The keeper's lock guards the rest.
	state   hostplan.RelayState
	table   nft.Table
	advised bool
}

// StartRelay sets the host up, taking over whatever a crashed relay left. A step
// that fails is no error: see Faults. endpoints are where clients reach the relay.
func StartRelay(o hostplan.Relay, endpoints []config.Endpoint, log *zap.Logger) (*Relay, error) {
	r := &Relay{log: limited(log), table: roleRelay.table(), state: hostplan.RelayState{UDPServers: readUDPServers()}}
	rand.Read(r.state.LoopbackProbe[:])
	r.close = sync.OnceValue(r.undo)
	_, _ = enableIPv6(o.Interface, o.Addresses) // If it fails, openDevice goes on without.
	var err error
	if r.device, err = openDevice(o.Interface, o.Addresses, r.log); err != nil {
		return nil, err
	}
	if r.journal, err = openJournal(roleRelay); err != nil {
		return nil, err
	}
	o.Addresses = r.device.addresses
	r.options, r.keeper = o, newKeeper(netmon.ForwardingChanges, r.log)
	r.public = newPublicAddress(endpoints, r.keeper.events.Poke)
	r.keeper.start(r.pass)
	return r, nil
}

func (r *Relay) pass() outcome {
	host, err := netmon.Read(netmon.Query{Tunnel: r.device.name, Destinations: inet.Strangers})
	o := ensureAll(
		step{"forwarding", false, func() (bool, error) { return r.journal.enableForwarding(r.device) }},
		step{"nftables table", false, func() (bool, error) {
			if err != nil {
				return false, err
			}
			return r.ensureTable(host)
		}},
		step{"IPv6", false, func() (bool, error) { return enableIPv6(r.device.name, r.device.addresses) }},
		step{"interface", false, r.device.ensure},
		step{"journal", false, r.journal.ensureSaved},
	)
	r.advise(host)
	return o
}

func (r *Relay) ensureTable(host *netmon.Picture) (repaired bool, err error) {
	s := &r.state
	s.IPv6Off, s.Public = ipv6Off(), r.public.current(host)
	s.Closed4, s.Closed6 = r.journal.closedInterfaces(host, unix.AF_INET), r.journal.closedInterfaces(host, unix.AF_INET6)
	repaired, err = r.table.Ensure(r.options.Plan(host, *s))
	if errors.Is(err, unix.ENOENT) && !s.NoSocketLookup {
		s.NoSocketLookup = true
		repaired, err = r.table.Ensure(r.options.Plan(host, *s))
		s.NoSocketLookup = err == nil
	}
	if err == nil && !s.NoSocketLookup {
		r.public.keepProbing(s.Public, s.LoopbackProbe)
	}
	if err == nil && s.NoSocketLookup {
		err = minorError{errors.New("the kernel lacks nft_socket, so some peer-to-peer calls need their own relays, and a client may be lent the port of a server on this host")}
	}
	return repaired, err
}

// advise logs what we cannot mend. At boot it waits for the network, and so for the firewalls.
func (r *Relay) advise(host *netmon.Picture) {
	if r.advised || !slices.ContainsFunc(host.Routes, func(r netmon.Route) bool { return r.Prefix.Bits() == 0 || r.Prefix.Addr().IsGlobalUnicast() }) {
		return
	}
	r.advised = true
	o := r.options
	blocks, _ := firewall.RelayBlocks(firewall.Relay{Interface: o.Interface, Addresses: o.Addresses, ListenPort: o.ListenPort, DNSPort: o.DNSPort}) // doctor reports a failure to look.
	for _, b := range blocks {
		warn(r.log, []Problem{{b.What, b.Fix}})
	}
	warn(r.log, Overlaps(host, o.Addresses))
}

// DNSPortInUse returns the port to which the relay's table redirects DNS, if it does.
func DNSPortInUse() (port uint16, found bool) {
	for _, rule := range new(roleRelay.table()).Rules(hostplan.RelayDNSChain) {
		for _, e := range rule.Exprs {
			if value, ok := e.(*expr.Immediate); ok && len(value.Data) == 2 {
				port, found = binary.BigEndian.Uint16(value.Data), true
			}
		}
	}
	return port, found
}

// enableIPv6 turns IPv6 on for the tunnel's interface alone. With it off, the kernel
// discards the clients' packets before any rule can refuse them.
func enableIPv6(tunnel string, addresses []netip.Prefix) (changed bool, err error) {
	name := "net/ipv6/conf/" + tunnel + "/disable_ipv6"
	if _, wanted := inet.Like(addresses, netip.IPv6Unspecified()); !wanted || netmon.Sysctl(name) != "1" {
		return false, nil
	}
	return true, writeSysctl(name, "0")
}

// TakesIPv6 reports whether the host answers the clients' IPv6, if only to refuse it.
func (r *Relay) TakesIPv6() bool { return r.device.has6() }

// Faults lists the steps that are failing now.
func (r *Relay) Faults() []Fault { return r.keeper.faults() }

// Close leaves the host as it was found, but for what other programs now need.
func (r *Relay) Close() error { return r.close() }

func (r *Relay) undo() error {
	defer r.journal.release()
	r.keeper.stop()
	r.public.stop()
	err := r.device.clear()
	for _, reason := range r.journal.handOver() {
		r.log.Info(reason)
	}
	return errors.Join(err, undoRelay(r.journal))
}

func undoRelay(j *journal) error {
	return errors.Join(j.restoreSysctls(), new(roleRelay.table()).Remove())
}
