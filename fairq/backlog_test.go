package fairq

import (
	"bytes"
	"testing"
)

func TestASlowerWayTakesTurnsAmongLongQueuesAndLeavesAShortOneFirst(t *testing.T) {
	const short, long, longer = 0, 1, 2
	q := New(nil)
	q.SetLink(0, 1<<20)
	for flow, packets := range []int{short: 2, long: 40, longer: 80} {
		for n := range packets {
			q.Enqueue(0, udp(flow, n, 1500))
		}
	}
	var served [3]int
	for range 40 {
		head := bytes.Clone(q.HeadOver(30_000))
		p := q.DequeueOver(0, 30_000)
		flow, n := identify(p)
		if !bytes.Equal(p, head) || n != served[flow] {
			t.Fatalf("after %v came packet %d of flow %d", served, n, flow)
		}
		served[flow]++
	}
	if served != [3]int{long: 20, longer: 20} {
		t.Errorf("the flows sent %v", served)
	}
	if q.HeadOver(q.Bytes()+1) != nil || q.DequeueOver(0, q.Bytes()+1) != nil {
		t.Error("a flow has more than the whole queue")
	}
	if flow, _ := identify(q.Dequeue(0)); flow != short {
		t.Errorf("the turn went to flow %d", flow)
	}
}
