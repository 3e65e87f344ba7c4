// Package status describes the running tunnel in a snapshot, and renders it for
// people. Package api carries it from the daemon.
//
// The JSON form of a Snapshot is a public format: later releases may add
// fields, but never rename, remove or redefine one within a Version.
package status

import "math"

// Version is the version of the snapshot's JSON form.
const Version = 1

// The roles of a daemon.
const (
	RoleClient = "client"
	RoleRelay  = "relay"
)

// The states of a peer.
const (
	StateWaiting    = "waiting"    // a relay's client that has no session
	StateConnecting = "connecting" // no session yet, or the peer has stopped answering
	StateConnected  = "connected"
)

// A Snapshot is the state of one daemon at one instant. It holds no secret.
type Snapshot struct {
	Version       int      `json:"version"` // the server fills it in
	Release       string   `json:"release"`
	Role          string   `json:"role"`
	Interface     string   `json:"interface"`
	PublicKey     string   `json:"public_key"`
	Addresses     []string `json:"addresses"`
	Listen        string   `json:"listen,omitempty"`
	ListenTCP     string   `json:"listen_tcp,omitempty"`
	UptimeSeconds float64  `json:"uptime_seconds"`
	// DNS is how a client set the host's resolver, or "" if it did not.
	DNS        string `json:"dns,omitempty"`
	KillSwitch bool   `json:"kill_switch"`
	// Direct says that new connections go round the tunnel, because the relay is down.
	Direct bool `json:"direct,omitempty"`
	// PausedSeconds is the most that is left of a pause.
	PausedSeconds float64  `json:"paused_seconds,omitempty"`
	Portals       []Portal `json:"portals,omitempty"`
	// DataPlans describe a client's metered links.
	DataPlans []DataPlan `json:"data_plans,omitempty"`
	// Degraded lists the steps of the host's set-up that are failing.
	Degraded []Fault `json:"degraded,omitempty"`
	// Drops counts, by reason, the packets that belong to no peer.
	Drops map[string]uint64 `json:"drops"`
	Peers []Peer            `json:"peers"`
}

// A Fault is a step of the set-up that the daemon runs without.
type Fault struct {
	Step  string `json:"step"`
	Error string `json:"error"`
	// Minor says that traffic is neither lost nor exposed meanwhile.
	Minor bool `json:"minor"`
}

// A Peer is a client's relay, or one of a relay's clients.
type Peer struct {
	Name       string   `json:"name"`
	PublicKey  string   `json:"public_key"`
	Addresses  []string `json:"addresses,omitempty"`
	State      string   `json:"state"`
	Endpoint   string   `json:"endpoint,omitempty"`
	Controller string   `json:"controller,omitempty"`
	Profile    string   `json:"profile,omitempty"`
	// Reason says, in words for people, why the peer is not connected.
	Reason string `json:"reason,omitempty"`
	// Refusal is why the relay turns this client away. A relay sets it while it
	// turns away a second machine with the peer's key.
	Refusal string `json:"refusal,omitempty"`
	// HandshakeAgeSeconds is nil until the first handshake.
	HandshakeAgeSeconds *float64 `json:"handshake_age_seconds"`
	RTTSeconds          float64  `json:"rtt_seconds"`
	// PathMTU is the largest outer IP packet known to reach the peer.
	PathMTU     int               `json:"path_mtu"`
	QueuedBytes int               `json:"queued_bytes"`
	Send        Direction         `json:"send"`
	Receive     Direction         `json:"receive"`
	Drops       map[string]uint64 `json:"drops"`
	Repair      Repair            `json:"repair,omitzero"`
	// Multipath is the mode that a client has in effect, and MultipathFallback why
	// its links cannot be used together, if they cannot.
	Multipath         string `json:"multipath,omitempty"`
	MultipathFallback string `json:"multipath_fallback,omitempty"`
	Paths             []Path `json:"paths,omitempty"`
	// LastMove is a client's latest change of path, if it has made one.
	LastMove *Move `json:"last_move,omitempty"`
	// Flows are the busiest flows towards the peer, busiest first.
	Flows []Flow `json:"flows"`
	// Conversations are a client's busiest in either direction, calls first.
	Conversations []Conversation `json:"conversations,omitempty"`
}

// Repair counts packets since the daemon started.
type Repair struct {
	// Resent were sent again after a loss or a stall, and Copied on a second path at once.
	Resent uint64 `json:"resent"`
	Copied uint64 `json:"copied"`
	// Abandoned were given up before the peer had confirmed them.
	Abandoned uint64 `json:"abandoned"`
	// Discarded arrived twice, or after they were given up.
	Discarded uint64 `json:"discarded"`
	// Recovered arrived after a later one, as a repair does.
	Recovered uint64 `json:"recovered,omitempty"`
}

// A Path is the tunnel over one of the client's links.
type Path struct {
	// Name is the interface at a client, and a number from 0 at a relay.
	Name string `json:"name"`
	// Link is the interface under the path named "tcp".
	Link       string    `json:"link,omitempty"`
	State      string    `json:"state"`
	Endpoint   string    `json:"endpoint,omitempty"`
	RTTSeconds float64   `json:"rtt_seconds"`
	PathMTU    int       `json:"path_mtu"`
	Send       Direction `json:"send"`
	Receive    Direction `json:"receive"`
	// MinRTTSeconds is the round trip with nothing queued.
	MinRTTSeconds float64 `json:"min_rtt_seconds,omitempty"`
	// Metered is set if the link counts against one of the DataPlans.
	Metered bool `json:"metered,omitempty"`
	// KeepaliveSeconds is the longest that a client leaves the path quiet, and
	// KeepaliveShortened says that the network has forced that below the setting.
	KeepaliveSeconds   float64 `json:"keepalive_seconds,omitempty"`
	KeepaliveShortened bool    `json:"keepalive_shortened,omitempty"`
}

// A Move is traffic's change from one path to another.
type Move struct {
	AgeSeconds float64 `json:"age_seconds"`
	From       string  `json:"from"`
	To         string  `json:"to"`
	// Cause is one word for programs, and Reason a sentence for people.
	Cause  string `json:"cause"`
	Reason string `json:"reason"`
}

// A Direction is one way of the link, seen from this end.
type Direction struct {
	ForecastBitsPerSecond float64 `json:"forecast_bits_per_second"`
	ActualBitsPerSecond   float64 `json:"actual_bits_per_second"`
	// QueueDelaySeconds is the delay in the network's queue, above the path's least.
	QueueDelaySeconds float64 `json:"queue_delay_seconds"`
	// Competing is set while traffic from outside the tunnel holds that queue.
	Competing bool `json:"competing,omitempty"`
	// Queue is "shared", "separate" or "l4s": whether the network gives a call a queue of its own. It is empty until a call has shown that.
	Queue string `json:"queue,omitempty"`
	// Loss is the share of recent traffic that the network lost, from 0 to 1.
	Loss float64 `json:"loss"`
	// Bytes is the data used since the daemon started, outer headers included.
	Bytes   uint64 `json:"bytes"`
	Packets uint64 `json:"packets"`
	// LostBytes is what the network has lost since the two ends last connected.
	LostBytes uint64 `json:"lost_bytes,omitempty"`
	// PeakQueueDelaySeconds is the longest queueing delay of the last second or so.
	PeakQueueDelaySeconds float64 `json:"peak_queue_delay_seconds,omitempty"`
}

// A Flow is one inner conversation.
type Flow struct {
	Protocol    string `json:"protocol"`
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Bytes       uint64 `json:"bytes"`
	QueuedBytes int    `json:"queued_bytes"`
	// RealTime is set for a call, a game, a typed session or the like.
	RealTime bool `json:"real_time,omitempty"`
}

// A Conversation is a flow and its replies. Its rates are those of the last whole second.
type Conversation struct {
	Protocol             string  `json:"protocol"`
	Local                string  `json:"local"`
	Remote               string  `json:"remote"`
	SendBitsPerSecond    float64 `json:"send_bits_per_second"`
	ReceiveBitsPerSecond float64 `json:"receive_bits_per_second"`
	SentBytes            uint64  `json:"sent_bytes"`
	ReceivedBytes        uint64  `json:"received_bytes"`
	// CallSeconds is how long it has been a call, a game or the like, if it is one.
	CallSeconds float64 `json:"call_seconds,omitempty"`
}

// normalized gives the JSON form a steady shape: a version, lists and maps that
// are never null, and no number that JSON cannot hold.
func (s Snapshot) normalized() Snapshot {
	s.Version = Version
	s.Addresses, s.Drops = append([]string{}, s.Addresses...), orEmpty(s.Drops)
	s.Peers = append([]Peer{}, s.Peers...)
	for i := range s.Peers {
		p := &s.Peers[i]
		p.Drops, p.Flows = orEmpty(p.Drops), append([]Flow{}, p.Flows...)
		p.Paths = append([]Path{}, p.Paths...)
		directions := []*Direction{&p.Send, &p.Receive}
		for j := range p.Paths {
			directions = append(directions, &p.Paths[j].Send, &p.Paths[j].Receive)
		}
		for _, d := range directions {
			for _, x := range []*float64{&d.ForecastBitsPerSecond, &d.ActualBitsPerSecond, &d.QueueDelaySeconds, &d.Loss} {
				if math.IsNaN(*x) || math.IsInf(*x, 0) {
					*x = 0
				}
			}
		}
	}
	return s
}

func orEmpty(counts map[string]uint64) map[string]uint64 {
	if counts == nil {
		return map[string]uint64{}
	}
	return counts
}
