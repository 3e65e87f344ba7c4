package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"sprouttunnel/internal/congestion"
)

// The limits of the client's intervals.
const (
	// Carriers forget a UDP mapping within minutes, so a longer keepalive keeps nothing alive.
	minKeepalive, maxKeepalive = time.Second, 10 * time.Minute
	// These are what a relay accepts in a handshake.
	minRekey, maxRekey = 250 * time.Millisecond, time.Hour
)

// maxRoutes bounds the firewall rules and routes that a client installs.
const maxRoutes = 256

const defaultProfile = "balanced"

func readClient(t table, c *Config) *Client {
	t.require("relay_key", "add the relay's public key, which `sprouttunnel check` prints there")
	t.requireItems("endpoints", `list the relay's address, such as ["relay.example.org:51900"]`)
	client := &Client{
		RelayKey:          one(t, "relay_key", ParsePublicKey),
		PresharedKey:      one(t, "preshared_key", ParseKey),
		Endpoints:         list(t, "endpoints", ParseEndpoint),
		Routes:            list(t, "routes", parseRange),
		ExcludeRoutes:     list(t, "exclude_routes", parseRange),
		DNS:               list(t, "dns", parseResolver),
		DNSMode:           t.choice("dns_mode", "auto", "auto", "resolved", "resolvconf", "file", "redirect"),
		DNSFallback:       t.boolean("dns_fallback", false),
		KillSwitch:        t.boolean("kill_switch", false),
		DirectWhenDown:    t.choice("on_relay_down", "wait", "wait", "direct") == "direct",
		Share:             one(t, "share", parseInterface),
		Multipath:         t.choice("multipath", "failover", "failover", "calls", "bond", "off"),
		ExcludeInterfaces: list(t, "exclude_interfaces", parseInterfacePattern),
		SpareMetered:      t.boolean("spare_metered", false),
		DisableCallLane:   !t.boolean("call_lane", true),
		Controller:        t.choice("controller", congestion.Default, congestion.Names(false)...),
		Profile:           t.choice("profile", defaultProfile, congestion.Profiles...),
		Confidence:        t.number("confidence", congestion.MinConfidence, congestion.MaxConfidence),
		DelayBudget:       t.duration("delay_budget", congestion.MinDelayBudget, congestion.MaxDelayBudget),
		Delta:             t.number("delta", congestion.MinDelta, congestion.MaxDelta),
		Keepalive:         t.duration("keepalive", minKeepalive, maxKeepalive),
		Rekey:             t.duration("rekey", minRekey, maxRekey),
	}
	client.readTCP(t)
	if !c.PrivateKey.IsZero() && ownsKey(c.PrivateKey, c.PrivateKey.Public(), client.RelayKey) {
		t.fail("relay_key", "this is the client's own key: use the relay's public key, which `sprouttunnel check` prints there")
	}
	if len(client.Routes) > maxRoutes {
		t.fail("routes", "%d routes are too many: merge them into %d or fewer", len(client.Routes), maxRoutes)
	}
	if !t.has("routes") {
		client.Routes = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}
	client.checkExclusions(t, c.Addresses)
	if client.DirectWhenDown && client.KillSwitch {
		t.fail("on_relay_down", `"direct" lets out the traffic that the kill switch blocks: write "wait", or set kill_switch = false`)
	}
	if !t.has("dns") {
		for _, own := range c.Addresses {
			if firstHost(own) == own.Addr() {
				t.fail("dns", "the default, the subnet's first address, is this client's own: list the relay's tunnel address")
			}
			client.DNS = append(client.DNS, firstHost(own))
		}
	}
	return client
}

func (c *Client) checkExclusions(t table, subnets []netip.Prefix) {
	if len(c.ExcludeRoutes) > maxRoutes {
		t.fail("exclude_routes", "%d routes are too many: merge them into %d or fewer", len(c.ExcludeRoutes), maxRoutes)
		return
	}
	for _, p := range c.ExcludeRoutes {
		if slices.Contains(c.Routes, p) {
			t.fail("exclude_routes", "routes sends %v through the tunnel: take it out of one list, or set routes to only what you want inside", p)
		}
		for _, subnet := range subnets {
			if subnet.Overlaps(p) && p.Bits() >= subnet.Bits() {
				t.fail("exclude_routes", "%v is in the tunnel's own subnet, which has no other way: remove it", p)
			}
		}
	}
}

// interfacePattern is a name that the kernel allows, in which * may stand for any
// text. It leaves out what else path.Match would read as special.
var interfacePattern = regexp.MustCompile(`^[^\s/:,?\[\]\\]{1,15}$`)

func parseInterfacePattern(name string) (string, error) {
	if !interfacePattern.MatchString(name) {
		return "", fmt.Errorf(`%q cannot name an interface: write one name that "ip link" shows, such as "wlan0", or use * as in "ww*"`, name)
	}
	return name, nil
}

// WithTuning returns a copy of c whose client uses the given controller and
// profile; an empty one keeps the file's. A relay follows its clients, so for
// a relay the names are only checked.
func (c *Config) WithTuning(controller, profile string) (*Config, error) {
	controller, profile = fold(controller), fold(profile)
	if err := (congestion.Settings{Controller: controller, Profile: profile}).Validate(); err != nil {
		return nil, err
	}
	if scheme, _ := congestion.Lookup(controller); scheme.LabOnly {
		return nil, fmt.Errorf("controller %q is a baseline that only the simulator runs: see `sprouttunnel run --help` for the others", controller)
	}
	tuned := *c
	if c.Client != nil {
		client := *c.Client
		client.Controller = cmp.Or(controller, client.Controller)
		client.Profile = cmp.Or(profile, client.Profile)
		tuned.Client = &client
	}
	return &tuned, nil
}
