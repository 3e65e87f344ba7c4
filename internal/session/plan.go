package session

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"sprouttunnel/internal/transport"
)

// A Mode says what a client does with more than one path.
type Mode uint8

// The modes.
const (
	// Failover uses the best path that works.
	Failover Mode = iota
	// Calls also copies real-time flows to a second path.
	Calls
	// Bond spreads all traffic over all paths.
	Bond
	// Off uses only the first path.
	Off
)

// ModeNames are the modes as users write them, in the order of their values.
var ModeNames = []string{"failover", "calls", "bond", "off"}

func (m Mode) String() string { return ModeNames[m] }

// ParseMode reads a mode's name. An empty one is Failover.
func ParseMode(name string) (Mode, error) {
	i := slices.Index(ModeNames, name)
	if i < 0 && name != "" {
		return 0, fmt.Errorf("unknown multipath mode %q: use one of %s", name, strings.Join(ModeNames, ", "))
	}
	return Mode(max(i, 0)), nil
}

// A PathState is what a path is used for, or why it is not. The values are on the wire.
type PathState uint8

// The states of a path.
const (
	// PathAbsent has no link.
	PathAbsent PathState = iota
	// PathActive carries everything. A session has exactly one.
	PathActive
	// PathStandby is ready to take over.
	PathStandby
	// PathCalls carries a copy of real-time flows.
	PathCalls
	// PathBonded shares everything with the active path.
	PathBonded
	// PathConnecting has yet to prove its addresses.
	PathConnecting
	// PathSilent has stopped answering.
	PathSilent
	// PathOtherRelay leads to a relay that does not have the association.
	PathOtherRelay
	// pathJoining is PathConnecting for a path that will be bonded. Only plans have it.
	pathJoining
)

func (s PathState) shown() PathState {
	if s == pathJoining {
		return PathConnecting
	}
	return s
}

func (s PathState) String() string {
	return [...]string{"absent", "active", "standby", "calls", "bonded", "connecting", "silent", "other_relay"}[s.shown()]
}

func (s PathState) use() transport.Use {
	switch s {
	case PathActive:
		return transport.Preferred
	case PathCalls:
		return transport.RealTime
	case PathBonded:
		return transport.Bonded
	default:
		return transport.Standby
	}
}

// A plan is the state of every path. The client decides it, and repeats it to
// the relay until that echoes it. An association starts with serial 0, in which
// the path of its first handshake is active and the rest are absent.
type plan struct {
	serial uint32
	states [MaxPaths]PathState
}

func (p plan) encode() (token [tokenSize]byte) {
	binary.BigEndian.PutUint32(token[:], p.serial)
	for id, state := range p.states {
		token[4+id] = byte(state)
	}
	return token
}

// parsePlan takes a state from a later release for standby.
func parsePlan(token []byte) (p plan, ok bool) {
	if len(token) != tokenSize {
		return plan{}, false
	}
	p.serial = binary.BigEndian.Uint32(token)
	for id, state := range token[4:] {
		if p.states[id] = PathState(state); p.states[id] > pathJoining {
			p.states[id] = PathStandby
		}
	}
	return p, slices.Contains(p.states[:], PathActive)
}
