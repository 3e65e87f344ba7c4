package firewall

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// The packets are only traced through the rules, and never sent.
func TestClientsAreRefusedTheProvidersCredentials(t *testing.T) {
	for _, allowed := range []bool{false, true} {
		chains := hostplan.Relay{Interface: "sprout0", AllowLinkLocal: allowed}.Plan(new(netmon.Picture), hostplan.RelayState{})
		arriving := chains[slices.IndexFunc(chains, func(c *nft.Chain) bool { return c.Name == "arriving" })]
		c := &foreignChain{table: &foreignTable{family: nftables.TableFamilyINet}, rules: arriving.Rules}
		for address, guarded := range map[string]bool{
			"169.254.169.254": true, "fd00:ec2::254": true, "fd20:ce::254": true, "fd00:c1::a9fe:a9fe": true, "100.100.100.200": true,
			"192.0.0.192": true, "100.96.0.96": true, "168.63.129.16": true, "64:ff9b::a9fe:a9fe": true, "100.100.100.100": false, "fd00:1::254": false,
		} {
			end := netip.AddrPortFrom(netip.MustParseAddr(address), 80)
			walker := tracer{probe: probe{in: findInterface("sprout0"), protocol: unix.IPPROTO_TCP, from: end, to: end}}
			if refused := walker.walk(c, 0) == expr.VerdictDrop; refused != (guarded && !allowed) {
				t.Errorf("with block_link_local = %t, %s is refused: %t", !allowed, address, refused)
			}
		}
	}
}
