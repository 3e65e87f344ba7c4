// Package calllane keeps real-time flows out of a transfer's queue, on networks
// that have more than one.
//
// The call lane is a path's second outer source port, marked ECT(1). While there is
// a real-time flow it carries tiny probes, each just behind a datagram of the main
// lane. Only if they keep overtaking do the flows move to it: taking one queue
// for two would fill that queue in front of the call.
//
// Each direction has a Sender and a Receiver, whose reports travel on the main lane.
// They read no clock and are not safe for concurrent use.
package calllane

import "time"

const ms = time.Millisecond

// A Queue is the kind of queue that a network has. The values are on the wire.
type Queue uint8

// The kinds.
const (
	// Unknown counts as Shared. It lasts until a call and a backlog have met.
	Unknown Queue = iota
	// Shared is one queue for both lanes.
	Shared
	// Separate is a queue for each.
	Separate
	// L4S is Separate, with marks at a delay too short for a classic queue to give any.
	L4S
)

func (q Queue) String() string { return [...]string{"", "shared", "separate", "l4s"}[q] }

func (q Queue) isolates() bool { return q >= Separate }
