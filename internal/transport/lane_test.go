package transport

import (
	"testing"
	"time"

	"sprouttunnel/internal/packet"
	"sprouttunnel/internal/wire"
)

// laneEnd returns a path that has heard its peer on the main lane.
func laneEnd(t *testing.T) *Path {
	c, err := New(Config{Repair: true}, 0)
	if err != nil {
		t.Fatal(err)
	}
	p := c.AddPath(0, countedOverhead)
	p.SetLaneRole(AnswersLane)
	if err := p.Receive(0, append(make([]byte, wire.HeaderBytes), byte(wire.KindHeartbeat)), nil); err != nil {
		t.Fatal(err)
	}
	return p
}

func lanePlaintext(number uint16, frames []byte) []byte {
	b := make([]byte, wire.HeaderBytes)
	wire.LaneHeader{Number: number, ECT: true}.Put(b)
	return append(b, frames...)
}

func TestAMarkOnTheLaneReachesOnlyAFlowThatCanTakeIt(t *testing.T) {
	for _, c := range []struct{ outer, inner, want packet.ECN }{
		{packet.CE, packet.ECT1, packet.CE}, {packet.CE, packet.ECT0, packet.CE}, {packet.CE, packet.NotECT, packet.NotECT},
		{packet.ECT1, packet.ECT0, packet.ECT0}, {packet.ECT1, packet.NotECT, packet.NotECT}, {packet.ECT1, packet.CE, packet.CE},
	} {
		inner, got := ipPacket(1, 1, 60), []packet.ECN{}
		inner[1] = byte(c.inner)
		err := laneEnd(t).ReceiveLane(10*time.Millisecond, lanePlaintext(1, inner), c.outer, func(p []byte) { got = append(got, packet.ECN(p[1])) })
		if err != nil || len(got) != 1 || got[0] != c.want {
			t.Errorf("%+v: got %v, %v", c, got, err)
		}
	}
}

// FuzzCallLane takes plaintexts, each after its length and a byte for its lane, marking and time.
func FuzzCallLane(f *testing.F) {
	record := func(how byte, plaintext []byte) []byte {
		return append([]byte{byte(len(plaintext)), how}, plaintext...)
	}
	report := wire.AppendLaneRequest(wire.AppendLaneReport(make([]byte, wire.HeaderBytes), wire.LaneReport{Newest: 1, Received: 9, Marked: 99, Queue: 3}))
	wire.Header{Seq: 1000}.Put(report)
	f.Add(append(append(record(5, lanePlaintext(1, nil)), record(0, report)...), record(7, lanePlaintext(2, ipPacket(1, 1, 40)))...))
	f.Fuzz(func(t *testing.T, input []byte) {
		p, now, buf := laneEnd(t), time.Duration(0), make([]byte, MaxPlaintext)
		deliver := func(b []byte) {
			if wire.PacketLength(b) != len(b) {
				t.Fatalf("delivered %x", b)
			}
		}
		for len(input) > 2 {
			size, how := min(int(input[0]), len(input)-2), input[1]
			if now += time.Duration(how>>3) * 5 * time.Millisecond; how&4 != 0 {
				_ = p.ReceiveLane(now, input[2:2+size], packet.ECN(how&3), deliver)
			} else {
				_ = p.Receive(now, input[2:2+size], deliver)
			}
			input = input[2+size:]
			p.conn.Enqueue(now, ipPacket(1, 1, 100))
			for sent, n := 0, 1; n > 0; sent++ {
				if n = p.Poll(now, buf); n == 0 {
					n, _ = p.PollLane(now, buf)
				}
				if sent > 10_000 {
					t.Fatal("it never stops sending")
				}
			}
		}
	})
}
