package tcp

import (
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

// referenceWindow is the window of RFC 9438, t seconds after a reduction from
// peak: the larger of the cubic curve (section 4.2) and Reno's line (section 4.3).
func referenceWindow(peak, t float64, rtt time.Duration) float64 {
	const c, beta = 0.4, 0.7
	k := math.Cbrt(peak * (1 - beta) / c)
	return max(c*(t-k)*(t-k)*(t-k)+peak, peak*beta+3*(1-beta)/(1+beta)*t/rtt.Seconds())
}

func TestTheWindowAfterALossFollowsRFC9438(t *testing.T) {
	// Reno's line governs the small window, and the curve the large one.
	for _, window := range []int{30, 150, 600} {
		p := newPath(10_000)
		p.sender.window, p.sender.threshold = window, window
		p.dropOnce(0)
		p.sender.Write(0, Unlimited)
		for p.stats.Reductions == 0 || p.sender.phase != open {
			p.run(ms)
		}
		for start := p.now; p.now < start+12*time.Second; p.run(500 * ms) {
			since := p.now - start
			if got, want := float64(p.sender.Window()), referenceWindow(float64(window), since.Seconds(), testRTT); math.Abs(got-want) > 2+0.03*want {
				t.Errorf("%v after a loss at %d, the window is %v, want %.0f", since, window, got, want)
			}
		}
	}
}

// An arrivals set is a receiver with no bookkeeping.
type arrivals map[int64]bool

func (a arrivals) firstMissing(from int64) int64 {
	for a[from] {
		from++
	}
	return from
}

// run returns the unbroken run of segments around seq.
func (a arrivals) run(seq int64) Block {
	for a[seq-1] {
		seq--
	}
	return Block{seq, a.firstMissing(seq)}
}

func TestAcknowledgementsDescribeWhatArrived(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		var ack Ack
		r, arrived := NewReceiver(func(a *Ack) { ack = *a }), arrivals{}
		for i, seq := range rapid.SliceOfN(rapid.Int64Range(0, 30), 1, 100).Draw(t, "segments") {
			now, duplicate := time.Duration(i)*100*ms, arrived[seq]
			arrived[seq] = true
			r.Receive(now, Segment{Seq: seq})
			r.Tick(now + ackDelay)

			blocks := ack.Blocks[:ack.NumBlocks]
			if ack.Next != arrived.firstMissing(0) || ack.reportsDuplicate() != duplicate {
				t.Fatalf("segment %d of %v drew %+v", seq, arrived, ack)
			}
			if duplicate { // RFC 2883, section 4
				if blocks[0] != (Block{seq, seq + 1}) {
					t.Fatalf("the duplicate %d drew %+v", seq, ack)
				}
				blocks = blocks[1:]
			}
			if seq > ack.Next && (len(blocks) == 0 || blocks[0] != arrived.run(seq)) { // RFC 2018, section 4
				t.Fatalf("the first block of %+v is not the one around %d", ack, seq)
			}
			for _, b := range blocks {
				if b.From <= ack.Next || b != arrived.run(b.From) {
					t.Fatalf("%v is not a run beyond a gap in %v", b, arrived)
				}
			}
		}
	})
}

// A referenceRACK is section 6.2 of RFC 8985 by a scan of every segment.
// No two transmissions share a time.
type referenceRACK struct {
	sentAt          map[int64]time.Duration // of the segments not known to have arrived
	lost            map[int64]bool
	newestSent, rtt time.Duration
}

func (r *referenceRACK) acknowledge(now time.Duration, a *Ack) {
	for seq, sentAt := range r.sentAt {
		if seq < a.Next || slices.ContainsFunc(a.Blocks[:a.NumBlocks], func(b Block) bool { return seq >= b.From && seq < b.To }) {
			if sentAt > r.newestSent {
				r.newestSent, r.rtt = sentAt, now-sentAt
			}
			delete(r.sentAt, seq)
			delete(r.lost, seq)
		}
	}
}

func (r *referenceRACK) detect(now, reorderWindow time.Duration) (again time.Duration) {
	again = Never
	for seq, sentAt := range r.sentAt {
		switch due := sentAt + r.rtt + reorderWindow; {
		case sentAt > r.newestSent || r.lost[seq]:
		case due <= now:
			r.lost[seq] = true
		default:
			again = min(again, due)
		}
	}
	return again
}

func TestTheScoreboardMatchesAPlainRACK(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		var (
			board   scoreboard
			now     time.Duration
			network []int64
		)
		reference := referenceRACK{sentAt: map[int64]time.Duration{}, lost: map[int64]bool{}}
		reorderWindow := time.Duration(rapid.IntRange(0, 10).Draw(t, "reorder window")) * ms
		receiver := NewReceiver(func(a *Ack) {
			a.Echo = stamp(now) // So that every acknowledgement counts for the latest copy.
			board.apply(now, a, 0)
			reference.acknowledge(now, a)
		})
		send := func(seq int64) {
			board.sent(now, seq)
			reference.sentAt[seq] = now
			delete(reference.lost, seq)
			network = append(network, seq)
		}
		for range 200 {
			now += ms
			switch action := rapid.IntRange(0, 9).Draw(t, "action"); {
			case action < 4 || len(network) == 0:
				send(board.next())
			case action < 9: // One of the oldest arrives or is dropped.
				i := rapid.IntRange(0, min(3, len(network)-1)).Draw(t, "overtaken")
				if action < 8 {
					receiver.Receive(now, Segment{Seq: network[i]})
					receiver.Tick(now)
				}
				network = slices.Delete(network, i, i+1)
			case len(reference.lost) > 0:
				want := slices.Min(slices.Collect(maps.Keys(reference.lost)))
				if got := board.firstLost(); got != want {
					t.Fatalf("the first lost segment is %d, want %d", got, want)
				}
				send(want)
			}
			_, again := board.detect(now, reorderWindow)
			wantAgain := reference.detect(now, reorderWindow)
			if board.count[lost] != len(reference.lost) || board.inFlight() != len(reference.sentAt)-len(reference.lost) || again != wantAgain {
				t.Fatalf("counts %v and timer %v, want %v lost of %v and timer %v", board.count, again, reference.lost, reference.sentAt, wantAgain)
			}
		}
	})
}
