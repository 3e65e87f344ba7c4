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

// A prober finds the largest plaintext that the path carries in the sending
// direction (RFC 8899). A probe has failed when the peer has settled its bytes
// without confirming it, so an outage fails none.
type prober struct {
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

func newProber(overhead int) prober {
	p := prober{overhead: overhead, size: baseMTU - overhead}
	p.ceiling = p.most()
	p.trying = p.ceiling
	return p
}

func (p *prober) most() int { return min(congestion.PacketBytes-p.overhead, MaxPlaintext) }

// narrowed reports whether the path is known to carry less than the most.
func (p *prober) narrowed() bool { return p.ceiling < p.most() }

// expected is the size to plan for: the most, until the path is known to carry less.
func (p *prober) expected() int {
	if p.narrowed() {
		return p.size
	}
	return p.most()
}

func (p *prober) sent(end int64) { p.probeEnd = end }

// carried notes a plaintext that brought the byte count to end.
func (p *prober) carried(size int, end int64) {
	if end == p.probeEnd {
		return
	}
	if size > p.largest.size {
		p.largest = sizeClass{size: size, firstEnd: end}
	}
	if size == p.largest.size {
		p.largest.sent += int64(size + countedOverhead)
	}
}

// due returns the size of a probe to send now, or zero.
func (p *prober) due(now time.Duration) int {
	if p.trying == 0 && p.narrowed() && now-p.searchedAt >= raiseInterval {
		p.trying = p.most()
	}
	if p.probeEnd != 0 {
		return 0
	}
	return p.trying
}

func (p *prober) onAck(now time.Duration, size int) {
	if size != 0 && size == p.trying {
		p.size, p.ceiling = size, max(p.ceiling, size)
		p.step(now)
	}
}

// onReport takes the progress that a report shows, and returns the bytes of it
// that may have been lost for their size, and so say nothing of congestion.
func (p *prober) onReport(now time.Duration, settled, received, lost int64) (tooLarge int64) {
	if p.probeEnd != 0 && settled >= p.probeEnd {
		if tooLarge = int64(p.trying + countedOverhead); p.trying == p.size {
			tooLarge = lost
		}
		p.probeEnd = 0
		if p.failures++; p.failures == maxProbes {
			p.rejectSize(now)
		}
		return tooLarge
	}
	suspect := (p.largest.mayBeLost(now, settled, lost) || lost > received) && p.largest.size > lastResortMTU-p.overhead
	switch {
	case suspect && p.trying == 0 && now-p.confirmedAt >= confirmInterval:
		p.trying, p.confirmedAt, p.largest = p.size, now, sizeClass{}
	case p.largest.settled && now-p.largest.settledAt >= confirmInterval:
		p.largest = sizeClass{}
	}
	if p.trying == p.size {
		return lost
	}
	return 0
}

func (p *prober) rejectSize(now time.Duration) {
	if p.trying == p.size {
		// Loss can mimic a black hole, so the old size is tried once more.
		p.ceiling = p.size
		if p.size = baseMTU - p.overhead; p.trying <= p.size {
			p.size = lastResortMTU - p.overhead
		}
		p.failures = 0
		if p.trying > p.size {
			return
		}
	}
	p.ceiling = max(p.trying-1, p.size)
	p.step(now)
}

// step moves the binary search on.
func (p *prober) step(now time.Duration) {
	if p.trying > p.size {
		p.searchedAt = now
	}
	p.trying, p.failures, p.probeEnd = 0, 0, 0
	if p.ceiling-p.size >= searchPrecision {
		p.trying = (p.size + p.ceiling + 1) / 2
	}
}
