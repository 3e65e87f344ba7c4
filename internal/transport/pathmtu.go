package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
)

const (
	// baseMTU is where a path starts: IPv6's minimum, which IPv4 paths nearly all carry.
	baseMTU = 1280
	// lastResortMTU is the size that every IPv4 host must accept.
	lastResortMTU = 576
	// maxProbes is the losses in a row after which a size counts as too large (RFC 8899, MAX_PROBES).
	maxProbes = 3
	// searchPrecision ends the search when less than this could be gained.
	searchPrecision = 8
	// raiseInterval is when to try for more again (RFC 8899, PMTU_RAISE_TIMER).
	raiseInterval = 10 * time.Minute
	// confirmInterval bounds the cost of checking the size on a lossy path.
	confirmInterval = time.Second
)

// An mtuSearch finds the largest plaintext that the path carries in the sending
// direction (RFC 8899). A probe has failed when the peer has settled its bytes
// without confirming it, so an outage fails none.
type mtuSearch struct {
	overhead int
	// size is in use, and nothing above ceiling is worth trying.
	size, ceiling int
	// trying is the size under test, or zero. If it is size itself, a black hole is suspected.
	trying, failures int
	// probeEnd is the byte count after the probe in flight, or zero.
	probeEnd int64
	largest  sizeClass

	searchedAt, confirmedAt time.Duration
}

// A sizeClass is the largest datagrams sent lately. If the path has narrowed
// they are all lost, however many smaller ones pass (RFC 8899, section 4.3).
type sizeClass struct {
	size int
	// firstEnd is the byte count after the first of them, and sent the bytes of all.
	firstEnd, sent int64
	// lost is the bytes of any size lost since the first was settled, at settledAt.
	lost      int64
	settled   bool
	settledAt time.Duration
}

// mayBeLost takes a report, and tells whether the loss could be half of the class.
func (s *sizeClass) mayBeLost(now time.Duration, settled, lost int64) bool {
	if settled < s.firstEnd {
		return false
	}
	if !s.settled {
		s.settled, s.settledAt = true, now
	}
	s.lost += lost
	return 2*s.lost >= s.sent
}

func newMTUSearch(overhead int) mtuSearch {
	m := mtuSearch{overhead: overhead, size: baseMTU - overhead}
	m.ceiling = m.most()
	m.trying = m.ceiling
	return m
}

func (m *mtuSearch) most() int { return min(congestion.PacketBytes-m.overhead, MaxPlaintext) }

// narrowed reports whether the path is known to carry less than the most.
func (m *mtuSearch) narrowed() bool { return m.ceiling < m.most() }

// expected is the size to plan for: the most, until the path is known to carry less.
func (m *mtuSearch) expected() int {
	if m.narrowed() {
		return m.size
	}
	return m.most()
}

func (m *mtuSearch) probeSent(end int64) { m.probeEnd = end }

// carried notes a plaintext that brought the byte count to end.
func (m *mtuSearch) carried(size int, end int64) {
	if end == m.probeEnd {
		return
	}
	if size > m.largest.size {
		m.largest = sizeClass{size: size, firstEnd: end}
	}
	if size == m.largest.size {
		m.largest.sent += int64(size + countedOverhead)
	}
}

// due returns the size of a probe to send now, or zero.
func (m *mtuSearch) due(now time.Duration) int {
	if m.trying == 0 && m.narrowed() && now-m.searchedAt >= raiseInterval {
		m.trying = m.most()
	}
	if m.probeEnd != 0 {
		return 0
	}
	return m.trying
}

func (m *mtuSearch) onAck(now time.Duration, size int) {
	if size != 0 && size == m.trying {
		m.size, m.ceiling = size, max(m.ceiling, size)
		m.step(now)
	}
}

// onReport takes the progress that a report shows, and returns the bytes of it
// that may have been lost for their size, and so say nothing of congestion.
func (m *mtuSearch) onReport(now time.Duration, settled, received, lost int64) (tooLarge int64) {
	if m.probeEnd != 0 && settled >= m.probeEnd {
		if tooLarge = int64(m.trying + countedOverhead); m.trying == m.size {
			tooLarge = lost
		}
		m.probeEnd = 0
		if m.failures++; m.failures == maxProbes {
			m.rejectSize(now)
		}
		return tooLarge
	}
	suspect := (m.largest.mayBeLost(now, settled, lost) || lost > received) && m.largest.size > lastResortMTU-m.overhead
	switch {
	case suspect && m.trying == 0 && now-m.confirmedAt >= confirmInterval:
		m.trying, m.confirmedAt, m.largest = m.size, now, sizeClass{}
	case m.largest.settled && now-m.largest.settledAt >= confirmInterval:
		m.largest = sizeClass{}
	}
	if m.trying == m.size {
		return lost
	}
	return 0
}

func (m *mtuSearch) rejectSize(now time.Duration) {
	if m.trying == m.size {
		// Loss can mimic a black hole, so the old size is tried once more.
		m.ceiling = m.size
		if m.size = baseMTU - m.overhead; m.trying <= m.size {
			m.size = lastResortMTU - m.overhead
		}
		m.failures = 0
		if m.trying > m.size {
			return
		}
	}
	m.ceiling = max(m.trying-1, m.size)
	m.step(now)
}

// step moves the binary search on.
func (m *mtuSearch) step(now time.Duration) {
	if m.trying > m.size {
		m.searchedAt = now
	}
	m.trying, m.failures, m.probeEnd = 0, 0, 0
	if m.ceiling-m.size >= searchPrecision {
		m.trying = (m.size + m.ceiling + 1) / 2
	}
}
