package secure

import (
	"encoding/binary"
	"slices"
)

// A History remembers this many runs and this many initiations, in 10 KiB.
const (
	RememberedRuns        = 256
	RememberedInitiations = 256
)

// Freshness is what a History makes of an initiation.
type Freshness int

const (
	// Replayed is one seen before, or no later than a completed handshake of its series.
	Replayed Freshness = iota
	// Doubtful is behind a serial that no completed handshake vouches for. It is
	// an old replay, or else that serial came from someone who has the client's
	// private key but not its preshared key.
	Doubtful
	// Fresh is later than all of its run so far.
	Fresh
)

// A History recognises one client's replayed initiations. The zero value is empty.
type History struct {
	runs []run    // the most recently seen last
	tags []uint64 // of the latest initiations, the newest last
}

// A run holds the highest serials that have been seen and confirmed.
type run struct {
	id        uint64
	seen      uint32
	confirmed [Series]uint32
}

// Admit records an initiation whose stamp is s.
func (h *History) Admit(s Stamp, initiation []byte) Freshness {
	tag := binary.BigEndian.Uint64(initiation[len(initiation)-TagSize:])
	r := h.touch(s.Run)
	if s.Serial <= r.confirmed[s.series()] || slices.Contains(h.tags, tag) {
		return Replayed
	}
	if len(h.tags) == RememberedInitiations {
		h.tags = slices.Delete(h.tags, 0, 1)
	}
	h.tags = append(h.tags, tag)
	if s.Serial <= r.seen {
		return Doubtful
	}
	r.seen = s.Serial
	return Fresh
}

// Confirm records that the handshake of s completed, which takes both of the
// client's keys. That refutes any higher serial seen so far. It makes
// the earlier initiations of its own series stale, and with all those of every series.
func (h *History) Confirm(s Stamp, all bool) {
	r := h.touch(s.Run)
	for i := range uint32(Series) {
		if all || i == s.series() {
			r.confirmed[i] = max(r.confirmed[i], s.Serial)
		}
	}
	r.seen = slices.Max(r.confirmed[:])
}

// Confirmed reports whether any handshake of a run has completed.
func (h *History) Confirmed(id uint64) bool {
	return slices.ContainsFunc(h.runs, func(r run) bool { return r.id == id && r.confirmed != [Series]uint32{} })
}

// touch makes a run the most recently seen.
func (h *History) touch(id uint64) *run {
	r := run{id: id}
	if i := slices.IndexFunc(h.runs, func(r run) bool { return r.id == id }); i >= 0 {
		r = h.runs[i]
		h.runs = slices.Delete(h.runs, i, i+1)
	} else if len(h.runs) == RememberedRuns {
		h.runs = slices.Delete(h.runs, 0, 1)
	}
	h.runs = append(h.runs, r)
	return &h.runs[len(h.runs)-1]
}
