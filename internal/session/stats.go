package session

import (
	"errors"
	"net/netip"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/links"
	"sprouttunnel/internal/transport"
)

// A State says whether a session can carry packets.
type State int

// A relay's session is only ever Disconnected or Connected.
const (
	// Disconnected is a relay without its client, or a closed session.
	Disconnected State = iota
	// Connecting is a client without keys.
	Connecting
	// Connected is an end with keys.
	Connected
	// Silent is a client with keys whose relay has stopped answering.
	Silent
)

func (s State) String() string {
	return [...]string{"disconnected", "connecting", "connected", "silent"}[s]
}

// Stats is a snapshot of a session. Counters run for its whole life, but those
// in Transport, apart from its Drops and Repair, start again with each association.
type Stats struct {
	State State
	// Endpoint is the other end's address, if there has been one.
	Endpoint netip.AddrPort
	// Settings are the client's.
	Settings congestion.Settings
	Cipher   string
	// Refused is why the relay last turned this client away, until it connects.
	// At a relay it is set while a second machine tries to use the client's key.
	Refused error
	// LastHandshake and LastHeard mean nothing while Handshakes is zero.
	LastHandshake, LastHeard        time.Duration
	Handshakes, Associations, Roams uint64
	// Bytes are those on the link, with IP and UDP headers. A relay's leave out
	// the two handshake messages, which its Acceptor handles.
	SentBytes, ReceivedBytes uint64
	Drops                    Drops
	// Transport is the active path's, but with the rates and counts of all.
	Transport transport.Stats
	// Mode names the one that a client has in effect, and Fallback says why its
	// paths cannot be used together, if they cannot.
	Mode, Fallback string
	// LastMove is a client's latest change of the active path.
	LastMove links.Move
	// Paths are indexed by PathID.
	Paths [MaxPaths]PathStats
}

// PathStats is a snapshot of one path.
type PathStats struct {
	// Name is the client's own, from PathConfig.
	Name                     string
	State                    PathState
	Endpoint                 netip.AddrPort
	SentBytes, ReceivedBytes uint64
	Transport                transport.Stats
	// Keepalive is the longest that a client now leaves the path quiet, and
	// KeepaliveShortened says that its network has forced that below the setting.
	Keepalive          time.Duration
	KeepaliveShortened bool
}

// Drops counts what the session discarded, by reason.
type Drops struct {
	// Malformed datagrams have an unknown type or do not parse.
	Malformed uint64
	// UnknownKey datagrams name keys that have expired or never existed.
	UnknownKey uint64
	// Forged datagrams fail authentication.
	Forged uint64
	// Replayed datagrams are duplicates, or were overtaken long ago.
	Replayed uint64
	// Spoofed packets have an inner source address that is not the client's.
	Spoofed uint64
	// NoSession packets had no association to carry them.
	NoSession uint64
}

// open decrypts a datagram under k, which may be nil, and counts a failure.
func (d *Drops) open(k *key, datagram []byte) (plaintext []byte, newest, ok bool) {
	if k == nil {
		d.UnknownKey++
		return nil, false, false
	}
	plaintext, newest, err := k.Open(datagram)
	if errors.Is(err, secure.ErrReplayed) {
		d.Replayed++
	} else if err != nil {
		d.Forged++
	}
	return plaintext, newest, err == nil
}

func sumDrops(a, b transport.Drops) transport.Drops {
	a.QueueLimit += b.QueueLimit
	a.QueueMemory += b.QueueMemory
	a.Expired += b.Expired
	a.Invalid += b.Invalid
	a.Malformed += b.Malformed
	a.Incomplete += b.Incomplete
	a.Thinned += b.Thinned
	return a
}

func sumRepair(a, b transport.Repair) transport.Repair {
	return transport.Repair{Resent: a.Resent + b.Resent, Copied: a.Copied + b.Copied, Abandoned: a.Abandoned + b.Abandoned, Discarded: a.Discarded + b.Discarded, Recovered: a.Recovered + b.Recovered}
}

func (e *end) snapshot(now time.Duration) Stats {
	stats := e.stats
	var base *path
	for _, p := range e.paths {
		s := &stats.Paths[p.id]
		*s = PathStats{State: e.plan.states[p.id].shown(), Endpoint: p.addrs.Remote, SentBytes: p.sentBytes, ReceivedBytes: p.receivedBytes}
		if p.share == nil {
			continue
		}
		if s.Transport = p.share.Stats(now); base == nil || p == e.lead {
			base = p
		}
	}
	if e.lead != nil {
		stats.Endpoint = e.lead.addrs.Remote
	}
	if base == nil {
		return stats
	}
	total := &stats.Transport
	*total = stats.Paths[base.id].Transport
	total.Drops = sumDrops(total.Drops, e.stats.Transport.Drops)
	total.Repair = sumRepair(total.Repair, e.stats.Transport.Repair)
	for _, p := range e.paths {
		if s := &stats.Paths[p.id]; p != base {
			addDirection(&total.Send, s.Transport.Send, s.State)
			addDirection(&total.Receive, s.Transport.Receive, s.State)
		}
	}
	return stats
}

func addDirection(total *transport.Direction, d transport.Direction, state PathState) {
	if state == PathBonded {
		total.Forecast += d.Forecast
	}
	total.Rate += d.Rate
	total.Bytes += d.Bytes
	total.LostBytes += d.LostBytes
	total.Packets += d.Packets
}
