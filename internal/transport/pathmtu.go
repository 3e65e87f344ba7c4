package transport

import (
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/wire"
)

const (
	// safeMTU is where a path starts: the size that every IPv4 host must accept.
	safeMTU = 576
	// commonMTU is IPv6's minimum, which nearly all paths carry. It is tried as soon as a larger probe is lost.
	commonMTU = 1280
	// maxProbes is the losses in a row after which a size counts as too large (RFC 8899, MAX_PROBES).
	maxProbes = 3
	// searchPrecision ends the search when less than this could be gained.
	searchPrecision = 8
	// raiseInterval is when to try for more again (RFC 8899, PMTU_RAISE_TIMER).
	raiseInterval = 10 * time.Minute
	// checkInterval bounds the cost of checking the size on a lossy path.
	checkInterval = time.Second
)

// An mtuSearch finds the largest plaintext that the path carries in the sending
// direction (RFC 8899). Packets never travel at a size that no probe has confirmed,
// because TCP backs off for seconds if its first window vanishes. A probe has failed when the peer has settled its bytes
// without confirming it, so an outage fails none.
type mtuSearch struct {
	overhead int
	// size is in use, and nothing above ceiling is worth trying.
	size, ceiling int
	// trying is the size under test, or zero.
	trying, failures int
	// probeEnd is the byte count after the probe in flight, or zero.
	probeEnd int64
	// unreported is the bytes of failed probes that the peer has yet to report as lost.
	unreported int64
	largest    sizeClass

	searchedAt, checkedAt time.Duration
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
	m := mtuSearch{overhead: overhead, size: safeMTU - overhead}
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
		return m.estimate()
	}
	return m.most()
}

// estimate is the size in use, or a likelier one while the search has yet to leave the small sizes.
func (m *mtuSearch) estimate() int {
	if m.trying > m.size {
		return max(m.size, min(m.ceiling, commonMTU-m.overhead))
	}
	return m.size
}

// checking reports whether a black hole is suspected. Packets may then have stopped
// coming, so the probes cannot wait for them.
func (m *mtuSearch) checking() bool { return m.trying == m.size }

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

// onReport takes the progress that a report shows, and returns the bytes of lost
// that may have been lost for their size, and so say nothing of congestion.
func (m *mtuSearch) onReport(now time.Duration, settled, received, lost int64) (tooLarge int64) {
	failed := m.probeEnd != 0 && settled >= m.probeEnd
	if failed {
		m.unreported += int64(m.trying + countedOverhead)
	}
	// A probe can count as failed some reports before the peer counts its bytes as lost.
	tooLarge = min(lost, m.unreported)
	if m.unreported -= tooLarge; m.unreported < wire.LostUnit {
		m.unreported = 0 // the report's rounding
	}
	m.watch(now, settled, received, lost-tooLarge)
	if m.checking() {
		tooLarge = lost
	}
	if failed && m.probeEnd != 0 {
		m.onFailure(now)
	}
	return tooLarge
}

// watch starts a check of the size in use if the loss of packets suggests a black hole.
func (m *mtuSearch) watch(now time.Duration, settled, received, lost int64) {
	// Only heavy loss interrupts a search, which would otherwise never end on a long, lossy path.
	suspect := (m.largest.mayBeLost(now, settled, lost) && m.trying == 0) || lost > max(received, wire.LostUnit)
	switch {
	case suspect && !m.checking() && m.largest.size > safeMTU-m.overhead && now-m.checkedAt >= checkInterval:
		m.trying, m.failures, m.probeEnd = m.size, 0, 0
		m.checkedAt, m.largest = now, sizeClass{}
	case m.largest.settled && now-m.largest.settledAt >= checkInterval:
		m.largest = sizeClass{}
	}
}

func (m *mtuSearch) onFailure(now time.Duration) {
	m.probeEnd = 0
	m.failures++
	switch common := commonMTU - m.overhead; {
	case m.size < common && common < m.trying:
		m.trying, m.failures = common, 0
	case m.failures < maxProbes:
	case m.checking() && m.size > safeMTU-m.overhead:
		// Loss can mimic a black hole, so the old size is tried again from the safe one.
		m.ceiling, m.size, m.failures, m.largest = m.size, safeMTU-m.overhead, 0, sizeClass{}
	default:
		m.ceiling = max(m.trying-1, m.size)
		m.step(now)
	}
}

// step chooses the next size to try: the most until that has failed, and then by binary search.
func (m *mtuSearch) step(now time.Duration) {
	if m.trying > m.size {
		m.searchedAt = now
	}
	m.trying, m.failures, m.probeEnd = 0, 0, 0
	switch {
	case m.ceiling-m.size < searchPrecision:
	case m.narrowed():
		m.trying = (m.size + m.ceiling + 1) / 2
	default:
		m.trying = m.ceiling
	}
}
