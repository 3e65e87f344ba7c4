package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/status"
)

func (e *exam) checkConfig(context.Context) []finding {
	if e.configErr != nil {
		return fail(e.configErr.Error(), "do that, then run doctor again: the checks that need the file were left out")
	}
	if e.config.Relay != nil && len(e.config.Relay.Peers) == 0 {
		return []finding{{warning, "the relay has no peers", "sprouttunnel peer add NAME > client.toml"}}
	}
	return ok("%s describes a %s", e.config.Path, e.config.Role)
}

func hasNetAdmin() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}

func (e *exam) checkCapabilities(context.Context) []finding {
	if !e.privileged {
		return fail("this process lacks CAP_NET_ADMIN", "use sudo, or start the container with --cap-add NET_ADMIN")
	}
	return ok("CAP_NET_ADMIN is present")
}

func (e *exam) checkTUN(context.Context) []finding {
	device, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if errors.Is(err, os.ErrPermission) {
		return fail(err.Error(), "use sudo, or start the container with --device /dev/net/tun")
	}
	if err != nil {
		return fail(err.Error(), "modprobe tun, or start the container with --device /dev/net/tun")
	}
	_ = device.Close()
	if e.config != nil && e.stopped() {
		if _, err := net.InterfaceByName(e.config.Interface); err == nil {
			return fail("another program has an interface named "+e.config.Interface, "stop that program, or set interface to another name in "+e.config.Path)
		}
	}
	return ok("/dev/net/tun opens")
}

func (e *exam) stopped() bool { return errors.Is(e.daemonErr, status.ErrNotRunning) }

func (e *exam) checkDaemon(ctx context.Context) []finding {
	if e.daemon != nil {
		if e.daemon.Role != string(e.config.Role) {
			return fail(fmt.Sprintf("%s belongs to a running %s", e.config.Interface, e.daemon.Role), "name that daemon's file with --config, or restart it with this one")
		}
		found := ok("running on %s", e.daemon.Interface)
		for _, f := range e.daemon.Degraded {
			l := fault
			if f.Minor {
				l = warning
			}
			found = append(found, finding{l, "degraded: " + f.Step + ": " + f.Error, "remove that cause; if this line stays, systemctl restart sprouttunnel"})
		}
		return found
	}
	if !e.stopped() {
		return fail(e.daemonErr.Error(), "systemctl restart sprouttunnel")
	}
	const start = "systemctl start sprouttunnel"
	left, err := hostnet.FindFootprint()
	switch {
	case err != nil:
		return fail(err.Error(), "modprobe nf_tables")
	case e.config.Client != nil && left.KillSwitch:
		return fail("not running, and the kill switch blocks this host's traffic", start+", or lift it with `sprouttunnel unblock`")
	case e.config.Client != nil && left.Client, e.config.Relay != nil && left.Relay:
		return fail("not running, and a crash left its settings on the host", start+", or undo them with `sprouttunnel unblock`")
	}
	if relay := e.config.Relay; relay != nil {
		conn, err := new(net.ListenConfig).ListenPacket(ctx, "udp", fmt.Sprint(":", relay.ListenPort))
		if errors.Is(err, unix.EADDRINUSE) {
			return fail(fmt.Sprintf("not running, and another program has UDP port %d", relay.ListenPort),
				fmt.Sprintf("find it with `ss -ulpn sport = %d` and stop it, or choose another port", relay.ListenPort))
		}
		if err == nil {
			_ = conn.Close()
		}
	}
	return []finding{{warning, "not running", start}}
}

func (e *exam) checkForwarding(context.Context) []finding {
	network, err := hostnet.ReadNetwork(e.config.Interface)
	if err != nil {
		return cannotLook(err)
	}
	found := findings(fault, network.ForwardingProblems(e.config.Addresses, e.daemon != nil))
	if !slices.ContainsFunc(network.Routes, func(r hostnet.Route) bool { return r.Prefix.Bits() == 0 }) {
		found = append(found, finding{warning, "this host has no default route, so clients reach only its own networks", "ip route add default via GATEWAY"})
	}
	switch {
	case len(found) > 0:
		return found
	case e.daemon == nil:
		return ok("the relay can turn it on when it starts")
	}
	return ok("on")
}

func cannotLook(err error) []finding {
	return fail(err.Error(), "run on Linux 5.11 or later, with nftables and policy routing")
}

func (e *exam) checkFirewalls(ctx context.Context) []finding {
	if e.config.Role == config.RoleRelay {
		return e.checkRelayFirewalls(ctx)
	}
	likely, err := hostnet.OutputBlocks(e.config.Interface, e.config.Client.Endpoints[0].Port)
	if err != nil {
		return cannotLook(err)
	}
	if len(likely) > 0 {
		return findings(warning, likely)
	}
	return ok("none on this host is in the way")
}

func (e *exam) checkSubnets(context.Context) []finding {
	network, err := hostnet.ReadNetwork(e.config.Interface)
	if err != nil {
		return cannotLook(err)
	}
	if found := findings(fault, network.Overlaps(e.config.Addresses)); len(found) > 0 {
		return found
	}
	return ok("no overlap with this host's networks")
}
