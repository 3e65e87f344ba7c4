package dataplan

import (
	"slices"
	"sync/atomic"
	"time"

	"sprouttunnel/internal/session"
)

// A Session is a client's session that tells a Meter of its traffic, and lets only
// calls through while that traffic is on a link that has reached its cap.
type Session struct {
	*session.Client
	// Meter may hold nil.
	Meter *atomic.Pointer[Meter]
	// LinkUnder returns the interface that carries the path of that name.
	LinkUnder func(path string) string
	// Dropped is called for each packet that is stopped.
	Dropped func()

	gate gate
}

// Enqueue implements session.Session.
func (s *Session) Enqueue(now time.Duration, packet []byte) {
	if !s.callsOnly() || s.admits(now, packet) {
		s.Client.Enqueue(now, packet)
	}
}

// Poll implements session.Session.
func (s *Session) Poll(now time.Duration, buf []byte) (int, session.Destination) {
	n, to := s.Client.Poll(now, buf)
	s.carried(n)
	return n, to
}

// Receive implements session.Session.
func (s *Session) Receive(arrived time.Duration, datagram []byte, from session.AddrPair, deliver func([]byte)) bool {
	if s.carried(len(datagram)); !s.callsOnly() {
		return s.Client.Receive(arrived, datagram, from, deliver)
	}
	return s.Client.Receive(arrived, datagram, from, func(packet []byte) {
		if s.admits(arrived, packet) {
			deliver(packet)
		}
	})
}

func (s *Session) carried(bytes int) {
	if meter := s.Meter.Load(); meter != nil && bytes > 0 {
		meter.carried(bytes)
	}
}

// callsOnly also resets the gate when it is not needed, so that stopped transfers can go on.
func (s *Session) callsOnly() bool {
	capped := s.Meter.Load().Limits().CallsOnly
	if len(capped) > 0 && slices.Contains(capped, s.LinkUnder(s.Carrying())) {
		return true
	}
	s.gate = gate{}
	return false
}

func (s *Session) admits(now time.Duration, packet []byte) bool {
	admitted := s.gate.admits(now, packet)
	if !admitted {
		s.Dropped()
	}
	return admitted
}
