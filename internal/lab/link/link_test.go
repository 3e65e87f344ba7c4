package link

import (
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/lab/trace"
)

const ms = time.Millisecond

// A rig sends numbered UDP packets over a link of 12 Mbit/s: one opportunity each millisecond.
type rig struct {
	*Link
	sent     uint32
	numbers  []uint32
	arrivals []time.Duration
	delays   map[uint16][]time.Duration // by port
}

func newRig(t *testing.T, c Config) *rig {
	t.Helper()
	c.Trace = trace.Constant(12)
	l, err := New(c)
	if err != nil {
		t.Fatal(err)
	}
	return &rig{Link: l, delays: map[uint16][]time.Duration{}}
}

func (r *rig) send(now time.Duration, port uint16, count, size int) {
	r.until(now)
	p := make([]byte, size)
	p[0], p[9] = 0x45, 17
	binary.BigEndian.PutUint16(p[20:], port)
	for range count {
		binary.BigEndian.PutUint32(p[28:], r.sent)
		r.sent++
		r.Send(now, p)
	}
}

func (r *rig) until(now time.Duration) {
	r.Advance(now, func(p Packet) {
		port := binary.BigEndian.Uint16(p.Data[20:])
		r.numbers = append(r.numbers, binary.BigEndian.Uint32(p.Data[28:]))
		r.arrivals = append(r.arrivals, p.Arrived)
		r.delays[port] = append(r.delays[port], p.Arrived-p.Sent)
	})
}

func (r *rig) expect(t *testing.T, want ...time.Duration) {
	t.Helper()
	r.until(time.Hour)
	if !slices.Equal(r.arrivals, want) {
		t.Errorf("arrivals at %v, want %v", r.arrivals, want)
	}
	if r.Deadline() != Never || r.Backlog(time.Hour) != 0 {
		t.Errorf("an empty link has deadline %v and backlog %d", r.Deadline(), r.Backlog(time.Hour))
	}
}

func TestOpportunitiesAreSpentByTheByteAndNotSaved(t *testing.T) {
	r := newRig(t, Config{Delay: 20 * ms})
	r.send(0, 1, 4, 500)
	r.send(100*ms+1, 1, 3, 1000)
	r.expect(t, 20*ms, 20*ms, 20*ms, 21*ms, 121*ms, 122*ms, 122*ms)
}

func TestOutagesHoldPacketsWithoutLosingThem(t *testing.T) {
	r := newRig(t, Config{Outages: []Span{{40 * ms, 70 * ms}, {11 * ms, 50 * ms}}})
	r.send(10*ms, 1, 3, 1500)
	r.expect(t, 10*ms, 70*ms, 71*ms)
}

func TestBacklogGrowsDuringAnOutage(t *testing.T) {
	r := newRig(t, Config{Delay: 20 * ms, Buffer: 4000, Outages: []Span{{0, time.Second}}})
	r.send(0, 1, 2, 1000)
	r.send(10*ms, 1, 5, 1000)
	for at, want := range map[time.Duration]int{19 * ms: 0, 20 * ms: 2000, 30 * ms: 4000} {
		if got := r.Backlog(at); got != want {
			t.Errorf("at %v the backlog is %d, want %d", at, got, want)
		}
	}
}

func TestHandoverChangesTheDelayAndKeepsOrder(t *testing.T) {
	r := newRig(t, Config{Delay: 50 * ms, Handovers: []Handover{{At: 10 * ms, Delay: 5 * ms}}})
	for _, at := range []time.Duration{9 * ms, 10 * ms, 100 * ms} {
		r.send(at, 1, 1, 1500)
	}
	r.expect(t, 59*ms, 60*ms, 105*ms)
}

func TestBufferAndMTUDrop(t *testing.T) {
	r := newRig(t, Config{Buffer: 2500, MTU: 1280})
	r.send(ms, 1, 1, 1281)
	r.send(ms, 1, 3, 1000)
	r.expect(t, ms, 2*ms)
	if want := (Drops{TooBig: 1, Overflow: 1}); r.Drops() != want || !slices.Equal(r.numbers, []uint32{1, 2}) {
		t.Errorf("drops %+v, arrivals %v", r.Drops(), r.numbers)
	}
}

func TestRandomFaultsHappenAtTheirRates(t *testing.T) {
	const packets = 10_000
	r := newRig(t, Config{Loss: 0.1, Duplicate: 0.2, Reorder: 0.1, ReorderBy: 10 * ms})
	for i := range packets {
		r.send(time.Duration(i)*ms, 1, 1, 100)
	}
	r.until(time.Hour)
	if slices.IsSorted(r.numbers) || !slices.IsSorted(r.arrivals) {
		t.Error("packets must change order while time does not")
	}
	distinct := len(slices.Compact(slices.Sorted(slices.Values(r.numbers))))
	lost, doubled := float64(r.Drops().Random)/packets, float64(len(r.numbers))/float64(distinct)-1
	if distinct+int(r.Drops().Random) != packets || math.Abs(lost-0.1) > 0.01 || math.Abs(doubled-0.2) > 0.02 {
		t.Errorf("%d distinct packets, %.3f lost, %.3f doubled", distinct, lost, doubled)
	}
}

func TestCoDelFollowsItsControlLaw(t *testing.T) {
	r := newRig(t, Config{Queue: CoDel})
	r.send(0, 1, 1000, 1500)
	r.until(400 * ms)
	var drops []time.Duration
	for i := 1; i < len(r.numbers); i++ {
		if r.numbers[i] != r.numbers[i-1]+1 {
			drops = append(drops, r.arrivals[i])
		}
	}
	// Late from 5 ms; then 100 ms, and 100 ms over the root of each count.
	if want := []time.Duration{105 * ms, 205 * ms, 276 * ms, 334 * ms, 384 * ms}; !slices.Equal(drops, want) {
		t.Errorf("drops at %v, want %v", drops, want)
	}
}

func TestFQCoDelServesASparseFlowFirstAndSharesByBytes(t *testing.T) {
	r := newRig(t, Config{Queue: FQCoDel, Buffer: 100_000})
	for now := ms; now < time.Second; now += ms {
		r.send(now, 1, 2, 1500)
		r.send(now, 2, 4, 500)
		if now%(20*ms) == 0 {
			r.send(now, 3, 1, 200)
		}
	}
	if worst := slices.Max(r.delays[3]); worst > ms || len(r.delays[3]) != 49 {
		t.Errorf("%d sparse packets waited up to %v", len(r.delays[3]), worst)
	}
	if ratio := float64(len(r.delays[2])) / float64(len(r.delays[1])); math.Abs(ratio-3) > 0.05 {
		t.Errorf("%.2f small packets for each large one, want 3", ratio)
	}
}

func TestValidateRefusesNonsense(t *testing.T) {
	for _, c := range []Config{{Loss: 5}, {Loss: math.NaN()}, {Delay: -1}, {Buffer: 10}, {MTU: -1}, {Queue: "red"}} {
		c.Trace = trace.Constant(1)
		if _, err := New(c); err == nil {
			t.Errorf("%+v was accepted", c)
		}
	}
}
