package calllane

import (
	"testing"
	"time"

	"sprouttunnel/internal/congestion/control"
	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

const rtt = 50 * ms

// limitUnder returns the window after five seconds in which one datagram in every so many is marked.
func limitUnder(every int) float64 {
	var w window
	for i, now := 0, time.Duration(0); now < 5*time.Second; i, now = i+1, now+ms {
		marked := 0
		if i%every == 0 {
			marked = 1
		}
		w.observe(now, rtt, 1e6, 1, marked, 0)
	}
	return w.bytes
}

func TestTheWindowIsInverseToTheShareOfMarks(t *testing.T) {
	for _, every := range []int{4, 8} {
		// DCTCP settles at two marks in each round.
		if got, want := limitUnder(every), float64(2*every*control.PacketBytes); got < 0.8*want || got > 1.25*want {
			t.Errorf("with one mark in %d the window is %.0f, want about %.0f", every, got, want)
		}
	}
	if got := limitUnder(1); got > minWindow+control.PacketBytes {
		t.Errorf("with every datagram marked the window is %.0f", got)
	}
}

func TestALossHalvesTheWindowOnceARoundAndItRecovers(t *testing.T) {
	w := window{bytes: 12_000, roundFrom: time.Second}
	w.observe(time.Second, rtt, 1e5, 1, 0, 1)
	w.observe(time.Second+rtt/2, rtt, 1e5, 1, 0, 1)
	if w.sent(time.Second, 9000); w.bytes != 6000 || w.sendAt(time.Second) != time.Second+rtt/2 {
		t.Errorf("the window is %.0f, and opens at %v", w.bytes, w.sendAt(time.Second))
	}
	for now := time.Second; now < 3*time.Second; now += rtt {
		w.observe(now, rtt, 1e5, 1, 0, 0)
	}
	if w.bytes != 0 {
		t.Errorf("the window is still %.0f", w.bytes)
	}
}

func TestMistreatedECNIsGivenUpAndTriedAgainLater(t *testing.T) {
	for arrives, fails := range map[packet.ECN]bool{packet.ECT1: false, packet.NotECT: true, packet.ECT0: true, packet.CE: true} {
		var s Sender
		var r Receiver
		s.Reset(0)
		var marked []bool
		for now := time.Duration(0); now < 6*time.Second; now += fastProbe {
			h := s.Sent(now, probeBytes, true)
			marked = append(marked, h.ECT)
			r.Observe(Arrival{LaneHeader: h, At: now, ECN: arrives})
			frame, _, err := wire.NextFrame(r.AppendReport(nil, wire.LaneReportBytes))
			if err != nil {
				t.Fatal(err)
			}
			s.OnReport(now, rtt, 0, frame.LaneReport())
		}
		retried := false
		for _, ect := range marked[time.Second/fastProbe:] {
			retried = retried || ect
		}
		if afterASecond := marked[time.Second/fastProbe]; afterASecond == fails || !retried {
			t.Errorf("ECT(1) arrives as %d: the markings are %v", arrives, marked)
		}
	}
}

func TestTheOrderOfReadingTheSocketsDoesNotCrowdTheLane(t *testing.T) {
	for mainAt, want := range map[time.Duration]bool{90 * ms: true, 110 * ms: false} {
		var r Receiver
		r.ObserveMain(MainArrival{At: mainAt, End: 3000})
		r.Observe(Arrival{LaneHeader: wire.LaneHeader{Number: 1, After: 1500}, At: 100 * ms, Wait: 2 * crowdedLag})
		if r.report.Crowded != want {
			t.Errorf("with a later datagram of the main lane at %v, crowded is %v", mainAt, r.report.Crowded)
		}
	}
}
