package fairq

import (
	"encoding/binary"
	"testing"
	"time"

	"pgregory.net/rapid"

	"sprouttunnel/internal/memory"
	"sprouttunnel/internal/proptest"
)

// udp makes packet number n of a flow.
func udp(flow, n, size int) []byte {
	p := make([]byte, size)
	p[0], p[9] = 0x45, 17
	binary.BigEndian.PutUint32(p[20:], uint32(flow))
	binary.BigEndian.PutUint32(p[24:], uint32(n))
	return p
}

func identify(p []byte) (flow, n int) {
	return int(binary.BigEndian.Uint32(p[20:])), int(binary.BigEndian.Uint32(p[24:]))
}

func TestBackloggedFlowsShareBytesEqually(t *testing.T) {
	q := New(nil)
	q.SetLink(1e6, 1<<20)
	sizes := []int{100, 700, 1500}
	for flow, size := range sizes {
		for n := range 300_000 / size {
			q.Enqueue(0, udp(flow, n, size))
		}
	}
	got := make([]int, len(sizes))
	for q.Bytes() > 300_000 {
		p := q.Dequeue(0)
		flow, _ := identify(p)
		got[flow] += len(p)
	}
	for flow, bytes := range got {
		if bytes < 200_000-2*quantum || bytes > 200_000+2*quantum {
			t.Errorf("flow %d sent %d of 600,000 bytes", flow, bytes)
		}
	}
}

func TestAKeyFrameOvertakesADownloadAndAGreedyFlowDoesNot(t *testing.T) {
	const download, video = 1, 2
	for _, c := range []struct {
		packetEvery int
		first       bool
	}{{5, true}, {1, false}} {
		q := New(nil)
		q.SetLink(1.2e6, 200_000)
		var now time.Duration
		for ms := range 3000 {
			now += time.Millisecond
			q.Enqueue(now, udp(download, ms, 1200))
			if ms%c.packetEvery == 0 {
				q.Enqueue(now, udp(video, ms, 1200))
			}
			q.Dequeue(now)
		}
		for n := range 30 {
			q.Enqueue(now, udp(video, n, 1200))
		}
		ahead := 0
		for range 30 {
			_, light := q.Peek()
			if flow, _ := identify(q.Dequeue(now)); flow == video && light {
				ahead++
			}
		}
		if want := map[bool]int{true: 30, false: 0}[c.first]; ahead != want {
			t.Errorf("a packet every %d ms: %d of the burst went ahead, want %d", c.packetEvery, ahead, want)
		}
	}
}

func TestDropsComeFromTheHeadOfTheLongestQueue(t *testing.T) {
	q := New(nil)
	q.SetLink(0, 0) // the floor applies
	q.Enqueue(0, udp(1, 0, 1000))
	for n := range 30 {
		q.Enqueue(0, udp(2, n, 1000))
	}
	if got := q.Stats().DroppedLimit; got != 7 || q.Bytes() != 24_000 {
		t.Fatalf("dropped %d, leaving %d bytes", got, q.Bytes())
	}
	for _, want := range [][2]int{{1, 0}, {2, 7}} {
		if flow, n := identify(q.Dequeue(0)); [2]int{flow, n} != want {
			t.Errorf("got packet %d of flow %d, want %v", n, flow, want)
		}
	}
}

func TestTheLongestQueueIsMarkedBeforeAnyDrop(t *testing.T) {
	q := New(nil)
	for n := range 20 {
		p := udp(min(n, 1), n, 1000)
		p[1] = 0x02
		q.Enqueue(0, p)
	}
	for q.Bytes() > 0 {
		over := q.Bytes() > minLimit/2
		p := q.Dequeue(0)
		if flow, n := identify(p); (p[1] == 0x03) != (over && flow == 1) {
			t.Errorf("packet %d of flow %d has codepoint %d", n, flow, p[1])
		}
	}
	if s := q.Stats(); s.Marked != 7 || s.DroppedLimit != 0 {
		t.Errorf("%+v", s)
	}
}

func TestFlowsAndMemoryAreBounded(t *testing.T) {
	const shared = 1 << 20
	budget := NewBudget(shared)
	greedy, modest, alone := New(budget), New(budget), New(nil)
	for _, q := range []*Queue{greedy, modest, alone} {
		q.SetLink(1e9, 1<<30)
	}
	for flow := range 100_000 {
		p := udp(flow, 0, 200)
		greedy.Enqueue(0, p)
		alone.Enqueue(0, p)
	}
	for n := range 100 {
		modest.Enqueue(0, udp(1, n, 1500))
	}
	if len(alone.flows) > maxFlows || alone.memory.Used() > maxMemory || greedy.memory.Used() > shared/2+2*memory.Grant {
		t.Errorf("%d flows, %d bytes alone, %d on a budget", len(alone.flows), alone.memory.Used(), greedy.memory.Used())
	}
	if modest.Bytes() != 150_000 {
		t.Errorf("a flood left another queue only %d bytes", modest.Bytes())
	}
	greedy.Flush()
	modest.Flush()
	if left := (*memory.Budget)(budget).Left(); left != shared {
		t.Errorf("%d of the budget came back", left)
	}
}

func TestEveryPacketLeavesInOrderOrIsCounted(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		q := New(NewBudget(4 * memory.Grant))
		var now time.Duration
		in, out, last := 0, 0, map[int]int{}
		take := func() {
			size, _ := q.Peek()
			p := q.Dequeue(now)
			if len(p) != size {
				t.Fatalf("Peek said %d, Dequeue gave %d", size, len(p))
			}
			if p != nil {
				flow, n := identify(p)
				if n <= last[flow] {
					t.Fatalf("flow %d: packet %d after %d", flow, n, last[flow])
				}
				last[flow] = n
				out++
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"burst": func(t *rapid.T) {
				flow, size := rapid.IntRange(0, 9).Draw(t, "flow"), rapid.IntRange(28, MaxPacket+1).Draw(t, "size")
				for range rapid.IntRange(1, 200).Draw(t, "packets") {
					in++
					q.Enqueue(now, udp(flow, in, size))
				}
			},
			"take": func(t *rapid.T) {
				for range rapid.IntRange(1, 100).Draw(t, "packets") {
					take()
				}
			},
			"wait": func(t *rapid.T) { now += time.Duration(rapid.Int64Range(0, 2e9).Draw(t, "wait")) },
			"link": func(t *rapid.T) {
				q.SetLink(rapid.Float64Range(0, 1e8).Draw(t, "rate"), rapid.IntRange(0, 1e6).Draw(t, "limit"))
			},
		})
		for q.Bytes() > 0 {
			take()
		}
		if s := q.Stats(); uint64(in-out) != s.DroppedLimit+s.DroppedMemory+s.DroppedSize {
			t.Fatalf("%d in, %d out, %+v", in, out, s)
		}
	})
}

func TestFlowsListsTheBusiestFirst(t *testing.T) {
	q := New(nil)
	for flow, size := range []int{100, 900, 500} {
		q.Enqueue(0, udp(flow, 0, size))
		q.Dequeue(0)
	}
	got := q.Flows(0, 2)
	if len(got) != 2 || got[0].Destination.Port() != 1 || got[0].Sent != 900 || got[1].Destination.Port() != 2 {
		t.Errorf("%+v", got)
	}
}

func BenchmarkEnqueueDequeue(b *testing.B) {
	q, p := New(nil), udp(1, 0, 1420)
	b.ReportAllocs()
	for now := time.Duration(0); b.Loop(); now += time.Microsecond {
		q.Enqueue(now, p)
		q.Dequeue(now)
	}
}

func TestShedSparesTheNewestPacketAndTCPData(t *testing.T) {
	q := New(nil)
	q.SetLink(1e6, 1<<20)
	for n := range 5 {
		now := time.Duration(n) * time.Millisecond
		segment := udp(2, n, 100)
		segment[9], segment[32] = 6, 5<<4
		q.Enqueue(now, udp(1, n, 100))
		q.Enqueue(now, segment)
	}
	for _, c := range []struct {
		before  time.Duration
		dropped uint64
	}{{2 * time.Millisecond, 2}, {time.Hour, 4}} {
		if q.Shed(c.before); q.Stats().DroppedStale != c.dropped || q.Bytes() != 1000-100*int(c.dropped) {
			t.Errorf("before %v: %+v, leaving %d bytes", c.before, q.Stats(), q.Bytes())
		}
	}
}
