package session

import "time"

// A Lane is what an association carries. A client's lanes share its static key
// and nothing else, so one can start and end without touching another. The
// values are on the wire.
type Lane uint8

// The lanes.
const (
	// LaneTunnel carries IP packets.
	LaneTunnel Lane = iota
	// LaneRecord saturates a link to record it.
	LaneRecord
	// LaneFeedback carries a recording's reports over a second link.
	LaneFeedback
	// LaneTestCall carries a speed test's call and its orders, and LaneTestLoad its transfers.
	LaneTestCall
	LaneTestLoad

	lanes
)

// A Conn makes and takes an association's plaintexts. Its methods mean what
// those of transport.Path do, which is the tunnel's.
type Conn interface {
	Poll(now time.Duration, buf []byte) int
	Receive(arrived time.Duration, plaintext []byte, deliver func(packet []byte)) error
	Deadline() time.Duration
	Reset(now time.Duration, overhead int)
	AwaitingReply() bool
	Close()
}

// A Service is one end of a client's lanes other than the tunnel.
type Service interface {
	// Open starts a lane afresh. overhead is the link bytes around a plaintext.
	Open(now time.Duration, lane Lane, overhead int) Conn
}
