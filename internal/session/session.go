// Package session is one end of one client-relay association: on each of up
// to MaxPaths paths it keeps keys fresh, follows the client from address to
// address, notices silence, and seals what the transport wants sent.
//
// A datagram that is forged or replayed changes nothing but a drop counter.
// The package has no goroutines, sockets or clock reads. One goroutine owns a
// Session and drives it like this:
//
//	after any Enqueue, Receive or other input, and at Deadline:
//		call Poll until it returns 0, sending each datagram;
//		call NextEvent until it returns false;
//		read Deadline again.
//
// An Acceptor, which answers a relay's handshakes, is safe for concurrent use.
package session

import (
	"math"
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/transport"
)

const (
	// MaxDatagram is the room that Poll needs in its buffer, and the most that
	// Receive takes.
	MaxDatagram = transport.MaxPlaintext + secure.Overhead

	never = congestion.Never
	// always is before any time, even on a clock that starts below zero.
	always time.Duration = math.MinInt64
)

// A Session is a *Client or a *Relay.
type Session interface {
	// Enqueue copies one IP packet into the queues. Packets wait there while a
	// handshake completes.
	Enqueue(now time.Duration, packet []byte)
	// Poll seals one datagram in place at the start of buf, which must hold
	// MaxDatagram bytes, and returns its length and where it goes. The length is
	// zero when nothing may be sent now.
	Poll(now time.Duration, buf []byte) (int, Destination)
	// Receive opens a datagram in place and passes each IP packet in it to deliver.
	// A packet is valid only during that call. Receive reports
	// whether the datagram was authentic and new.
	Receive(arrived time.Duration, datagram []byte, from AddrPair, deliver func(packet []byte)) bool
	// Deadline is when to call Poll next if nothing else happens first, or
	// congestion.Never. It is valid once Poll has returned 0.
	Deadline() time.Duration
	// NextEvent takes the oldest unread event.
	NextEvent() (Event, bool)
	// Stats returns a snapshot.
	Stats(now time.Duration) Stats
	// Flows returns the n busiest flows that this end sends.
	Flows(now time.Duration, n int) []fairq.FlowStats
	// Close forgets the keys and frees the queues.
	Close()
}
