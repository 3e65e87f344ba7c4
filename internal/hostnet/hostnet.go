// Package hostnet makes, keeps and undoes the tunnel's changes to the host:
// addresses, policy routes, sysctls, an nftables table and the resolver.
// Package netmon reads the host and package hostplan decides; this one applies.
//
// Rules, routes and tables carry fixed names and numbers, so they can be found
// and removed with no other record. A value that we overwrite goes into a
// journal first. A host runs at most one client and one relay.
//
// The methods of Client and Relay are safe for concurrent use. Both work from
// goroutines of their own, so the whole process must be in the namespaces that
// they are to change.
package hostnet

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"sprouttunnel/config"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// A role names one end's journal and nftables table.
type role string

const (
	roleClient role = "client"
	roleRelay  role = "relay"
)

// A Problem is a fault in the host's set-up, and its remedy.
type Problem struct{ What, Fix string }

func warn(log *zap.Logger, problems []Problem) {
	for _, p := range problems {
		log.Warn(p.What, zap.String("fix", p.Fix))
	}
}

// limited lets each message through five times a minute, since other programs
// decide how often we have something to repair.
func limited(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Minute, 5, 0)
	}))
}

// Overlaps returns a problem for each of the host's networks that shares
// addresses with a tunnel subnet.
func Overlaps(host *netmon.Picture, subnets []netip.Prefix) (problems []Problem) {
	for _, subnet := range subnets {
		for _, r := range host.Routes {
			// A wide route through a gateway is only a default route in pieces.
			wide := r.Prefix.Bits() < 8
			if !wide && r.Prefix.Overlaps(subnet) {
				problems = append(problems, Problem{
					What: fmt.Sprintf("the tunnel's subnet %s overlaps %s on %s", subnet.Masked(), r.Prefix, r.Interface),
					Fix:  "choose another subnet for the addresses in the relay's file and in each client's",
				})
			}
		}
	}
	return problems
}

func (r role) table() nft.Table { return nft.Table{Name: string(r)} }

// SplitDNSAdvice warns a client that tunnels only some routes, yet depends on the
// relay for every name. For any other file it is zero.
func SplitDNSAdvice(c *config.Config) Problem {
	client := c.Client
	if client == nil || len(client.DNS) == 0 || client.DNSFallback || client.DirectWhenDown || slices.ContainsFunc(client.Routes, inet.IsDefault) {
		return Problem{}
	}
	return Problem{
		What: "only some routes use the tunnel, but every lookup does, so no name resolves while the relay is down",
		Fix:  "set dns_fallback = true to use the network's own DNS meanwhile, or dns = [] to use it always",
	}
}
