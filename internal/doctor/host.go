package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"

	"sprouttunnel/internal/hostnet"
)

func (e *exam) checkConfig(context.Context) []finding {
	if e.configErr != nil {
		return fail(e.configErr.Error(), "do that, then run doctor again: the checks that need the file were left out")
	}
	if e.config.Relay != nil && len(e.config.Relay.Peers) == 0 {
		return warn("the relay has no peers", "sprouttunnel peer add NAME > client.toml")
	}
	return ok("%s describes a %s", e.config.Path, e.config.Role)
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

func (e *exam) checkForwarding(context.Context) []finding {
	host, err := hostnet.Look(e.config.Interface)
	if err != nil {
		return cannotLook(err)
	}
	found := findings(fault, hostnet.ForwardingProblems(host, e.config.Addresses, e.daemon != nil))
	if len(host.Uplinks()) == 0 {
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

func (e *exam) checkSubnets(context.Context) []finding {
	host, err := hostnet.Look(e.config.Interface)
	if err != nil {
		return cannotLook(err)
	}
	if found := findings(fault, hostnet.Overlaps(host, e.config.Addresses)); len(found) > 0 {
		return found
	}
	return ok("no overlap with this host's networks")
}

// checkTCPAddress says nothing unless the relay is waiting for that address.
func (e *exam) checkTCPAddress(context.Context) []finding {
	address := e.config.Relay.TCPAddress.WithZone("")
	if !address.IsGlobalUnicast() || hostnet.WayTo(address) == "lo" {
		return nil
	}
	return warn(fmt.Sprintf("this host does not have %s, so the TCP port is closed until it does", address), "correct tcp_address in "+e.config.Path+", unless the address is still to come")
}
