package session

import (
	"time"

	"sprouttunnel/fairq"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/transport"
)

// expireKeys drops keys that are too old, and the association with the last.
func (s *Session) expireKeys(now time.Duration) {
	for _, other := range s.otherLanes {
		other.expireKeys(now)
	}
	if now < s.keys.nextExpiry() {
		return
	}
	s.keys.expire(now)
	if s.keys.newest() == nil {
		s.emit(Event{Kind: EventExpired})
		s.endAssociation(now)
	} else if s.relay != nil {
		s.relay.peer.publish(now, s.lane, s.association, &s.keys)
	}
}

// endAssociation drops the keys and the transport. A client starts a new
// association at once; a relay's client does when it gets no more answers.
func (s *Session) endAssociation(now time.Duration) {
	s.keys = keyring{}
	s.closeConn()
	s.stats.State = Disconnected
	if s.client != nil {
		s.startOver(now)
	} else {
		s.relay.peer.publish(now, s.lane, s.association, &s.keys)
	}
}

// openConn replaces the Conn with a new one.
func (s *Session) openConn(now time.Duration, settings congestion.Settings, budget *fairq.Budget) error {
	overhead := s.path.overhead()
	if s.lane != LaneTunnel {
		s.closeConn()
		s.conn, s.overhead = s.service.Open(now, s.lane, overhead), overhead
		return nil
	}
	tunnel, err := transport.New(transport.Config{Settings: settings, Overhead: overhead, Budget: budget}, now)
	if err != nil {
		return err
	}
	s.closeConn()
	s.conn, s.tunnel, s.overhead, s.stats.Settings = tunnel, tunnel, overhead, settings
	return nil
}

func (s *Session) closeConn() {
	if s.conn != nil {
		s.conn.Close()
	}
	if s.tunnel != nil {
		s.stats.Transport.Drops = sumDrops(s.stats.Transport.Drops, s.tunnel.Stats(s.stats.LastHeard).Drops)
	}
	s.conn, s.tunnel, s.association, s.pong = nil, nil, 0, pong{}
}

// moveTo sends on path from now on. A new port alone is the same link behind a
// NAT that rebound, so only a new IP address resets the estimates.
func (s *Session) moveTo(now time.Duration, path Path) {
	old := s.path
	s.path = path
	if path.Remote.Addr() != old.Remote.Addr() {
		s.resetPath(now)
	}
	if path.Remote != old.Remote {
		s.stats.Roams++
		s.emit(Event{Kind: EventRoamed})
	}
}

func (s *Session) resetPath(now time.Duration) {
	s.overhead = s.path.overhead()
	s.conn.ResetPath(now, s.overhead)
}

// install makes a confirmed handshake's keys the ones that seal.
func (s *Session) install(now time.Duration, k *key) {
	s.keys.add(k)
	s.stats.Handshakes++
	k.serial = s.stats.Handshakes
	s.stats.LastHandshake, s.stats.Cipher = now, k.cipher.String()
}
