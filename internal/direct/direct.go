// Package direct decides when a client with on_relay_down = "direct" gives up on
// its relay, and when it trusts it again.
//
// A silent link and a dead relay look the same from the client. Going direct on a
// silent link gains nothing but costs little, so the first return is quick. Each
// relapse makes the next one slower, which keeps a failing relay from causing a flap.
//
// A Switch reads no clock and is not safe for concurrent use.
package direct

import "time"

const (
	// patience outlasts a relay's restart and most of a radio's stalls. With the time
	// that a path takes to fail, it stays under the 5 s that are promised.
	patience = 3 * time.Second
	// The relay must answer for firstProof before traffic returns. That doubles,
	// up to longestProof, each time that it fails again within relapse.
	firstProof, longestProof = 2 * time.Second, time.Minute
	relapse                  = 2 * time.Minute
	// No packet waits for the relay while traffic is direct, so it is probed: every
	// quickProbe while it is likely to be back soon, and then every slowProbe, at about 3 MB a day.
	quickProbe, slowProbe = time.Second, 5 * time.Second
)

// A Switch holds the decision. The zero value is in the tunnel.
type Switch struct {
	direct bool
	// changedAt is the last change of that, and doubtedAt when the evidence turned against it, or zero.
	changedAt, doubtedAt time.Time
	proof                time.Duration
	probedAt             time.Time
}

// Observe takes the present facts, and returns whether traffic should go direct.
// possible says that the settings allow it and that a link could carry it.
func (s *Switch) Observe(now time.Time, possible, relayAnswers bool) bool {
	switch wanted := possible && !relayAnswers; {
	case wanted == s.direct:
		s.doubtedAt = time.Time{}
	case !possible:
		*s = Switch{}
	case s.doubtedAt.IsZero():
		s.doubtedAt = now
	case wanted && now.Sub(s.doubtedAt) >= patience:
		if now.Sub(s.changedAt) > relapse {
			s.proof = 0
		}
		*s = Switch{direct: true, changedAt: now, proof: min(max(2*s.proof, firstProof), longestProof)}
	case !wanted && now.Sub(s.doubtedAt) >= s.proof:
		*s = Switch{changedAt: now, proof: s.proof}
	}
	return s.direct
}

// Settled reports that time alone will change nothing.
func (s *Switch) Settled() bool { return !s.direct && s.doubtedAt.IsZero() }

// TakeProbe reports whether to probe the relay now, and counts that as done.
func (s *Switch) TakeProbe(now time.Time) bool {
	interval := slowProbe
	if now.Sub(s.changedAt) < relapse || !s.doubtedAt.IsZero() {
		interval = quickProbe
	}
	due := s.direct && now.Sub(s.probedAt) >= interval
	if due {
		s.probedAt = now
	}
	return due
}
