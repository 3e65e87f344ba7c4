// Package config reads, checks and edits SproutTunnel's TOML files.
//
// A Config that comes from Load or Parse is valid and has its defaults filled
// in. Neither an error nor a printed Config shows a secret. The package never
// changes a Config after returning it, so goroutines may share one.
package config

import (
	"net/netip"
	"time"
)

// Version is the newest file format that this release reads, and the one it writes.
const Version = 1

// Defaults that appear outside a file.
const (
	DefaultPath      = "/etc/sprouttunnel/sprouttunnel.toml"
	DefaultInterface = "sprout0"
	DefaultPort      = 51900
)

// Role says which end of the tunnel a file describes.
type Role string

// The two roles.
const (
	RoleRelay  Role = "relay"
	RoleClient Role = "client"
)

// Config is one checked file.
type Config struct {
	// Path is the file that the values came from.
	Path       string
	Role       Role
	PrivateKey Key
	// PrivateKeyFile is the file that held PrivateKey, or empty if Path did.
	PrivateKeyFile string
	// Interface names the TUN device.
	Interface string
	// Addresses are this end's tunnel addresses, each with the length of the
	// tunnel's subnet. There is at least one, and at most one in each family.
	Addresses []netip.Prefix
	// RemyTable is the path of a rule table, or empty for the built-in one.
	RemyTable string
	// Metrics is where Prometheus metrics are served. It is not valid when they are off.
	Metrics netip.AddrPort
	// LogLevel is "debug", "info", "warn" or "error".
	LogLevel string
	// DisableOffload turns off TUN offload and UDP GSO and GRO.
	DisableOffload bool
	// DisableHistory keeps the daemon from storing its links' figures, events and calls.
	DisableHistory bool

	// Exactly one of Relay and Client is set, as Role says.
	Relay  *Relay
	Client *Client
}

// Relay holds the settings that only a relay has.
type Relay struct {
	// ListenPort is the UDP port, on every address of both families.
	ListenPort uint16
	// Endpoints are what new clients are told to connect to.
	Endpoints []Endpoint
	// TCPPort also takes the tunnel, on TCPAddress or else on every address. Zero is none.
	TCPPort    uint16
	TCPAddress netip.Addr
	// TCPEndpoints are what new clients are told to try where UDP is blocked.
	TCPEndpoints []Endpoint
	// NAT hides clients behind the relay's own addresses.
	NAT bool
	// DNS answers clients' queries on the relay's tunnel addresses.
	DNS bool
	// IsolateClients keeps clients from each other.
	IsolateClients bool
	// BlockLinkLocal keeps clients from 169.254.0.0/16 and fe80::/10.
	BlockLinkLocal bool
	// RefuseRecordings keeps clients from saturating the relay's link to record or test their own.
	RefuseRecordings bool
	// Peers are sorted by name. No two share a name, a key or an address.
	Peers []Peer
}

// A Peer is a client that a relay accepts.
type Peer struct {
	Name      string
	PublicKey PublicKey
	// PresharedKey is zero when there is none.
	PresharedKey Key
	// Addresses are the only inner sources accepted from this client. Each is
	// masked and lies in one of the relay's subnets; most are a /32 or a /128.
	Addresses []netip.Prefix
}

// Client holds the settings that only a client has.
type Client struct {
	RelayKey PublicKey
	// PresharedKey is zero when there is none.
	PresharedKey Key
	// Endpoints are the relay's addresses in order of preference; there is at least one.
	Endpoints []Endpoint
	// TCPEndpoints are tried where UDP is blocked: through Proxy if that is set, and directly.
	TCPEndpoints []Endpoint
	Proxy        Proxy
	// Transport is "udp" or "tcp" to use only that, or "" to let the client choose.
	Transport string
	// Routes are the masked prefixes sent through the tunnel, besides its own
	// subnets. The default is 0.0.0.0/0 and ::/0.
	Routes []netip.Prefix
	// ExcludeRoutes are masked prefixes that stay outside the tunnel. The longest prefix in either list decides.
	ExcludeRoutes []netip.Prefix
	// DNS lists the resolvers to use while the tunnel is up. The default is the
	// first address of each tunnel subnet. Empty leaves the host's DNS alone.
	DNS []netip.Addr
	// DNSMode is how the host is told of them: "auto", "resolved", "resolvconf",
	// "file" or "redirect".
	DNSMode string
	// DNSFallback gives DNS back to the network's own resolvers while the relay does not answer.
	DNSFallback bool
	// KillSwitch blocks traffic that would bypass the tunnel, even after a crash.
	KillSwitch bool
	// DirectWhenDown sends traffic and DNS out directly while the relay does not answer. It excludes KillSwitch.
	DirectWhenDown bool
	// Share names an interface whose neighbours use the tunnel, or is "".
	Share string
	// Multipath says what to do with several links: "failover", "calls", "bond" or "off".
	Multipath string
	// ExcludeInterfaces are never used as links. In these names, * stands for any text.
	ExcludeInterfaces []string
	// DataPlans are the [links.NAME] tables. A link takes the first that matches its name.
	DataPlans []DataPlan
	// SpareMetered keeps metered links for calls and failover.
	SpareMetered bool
	// DisableCallLane keeps real-time flows on the same port as the rest, unmarked.
	DisableCallLane bool

	// Controller and Profile govern both directions.
	Controller string
	Profile    string

	// In the expert settings below, zero leaves the choice to the tunnel.

	// Confidence is the probability that the link delivers at least the forecast.
	Confidence float64
	// DelayBudget is how long a packet may wait in the carrier's queue.
	DelayBudget time.Duration
	// Delta is Copa's δ.
	Delta float64
	// Keepalive is the silence after which the client refreshes its NAT mapping.
	Keepalive time.Duration
	// Rekey is the age at which session keys are replaced.
	Rekey time.Duration
}
