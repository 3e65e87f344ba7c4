package saturator

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"sprouttunnel/internal/session"
)

// Released clients and relays read these bytes.
func TestWireFormatIsFrozen(t *testing.T) {
	var r receiver
	r.load(5*ms, mark{sent: 1500}, 1500)
	r.load(9*ms, mark{sent: 2780, micros: 4000}, 1280)
	r.closeArrival()
	m := message{
		flags: flagLoad | flagStop, recording: 2, mark: mark{sent: 3, micros: 4},
		report: report{echo: mark{sent: 5, micros: 6}, queuedMicros: 7, heldMicros: 8, received: 9, rate: 10, largest: 11},
		credit: 300, logOffset: 13, log: r.log,
	}
	const want = "\x01\x05\x02\x03\x04\x05\x06\x07\x08\x09\x0a\x0b\xac\x02\x0d" + // the version and the fields
		"\x08\x05\xdc\x0b\x05\x04\x80\x0a\x04" + // the log's length and two entries
		"\x00\x00" // padding
	buf := make([]byte, 100)
	if got := buf[:m.put(buf, len(want))]; string(got) != want {
		t.Errorf("wrote %x, want %x", got, want)
	}
	if got, err := parse([]byte(want)); err != nil || !reflect.DeepEqual(got, m) {
		t.Errorf("read %+v, %v", got, err)
	}
}

// FuzzMessage gives each end two plaintexts that the other could have sealed.
func FuzzMessage(f *testing.F) {
	buf := make([]byte, session.MaxDatagram)
	m := message{flags: flagLoad, recording: 1, mark: mark{sent: fullSize}, credit: maxField, log: []byte{1, 100, 0}}
	first := slices.Clone(buf[:m.put(buf, 0)])
	m.report.echo.sent = fullSize
	f.Add(first, slices.Clone(buf[:m.put(buf, 0)]))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		c := &client{config: Config{MaxData: MinData}}
		c.begin(0, 1, false)
		for _, service := range []session.Service{NewRelay(), c} {
			lane := service.Open(0, session.LaneRecord, 52)
			for i, plaintext := range [][]byte{first, second} {
				now := time.Duration(i+1) * time.Second
				_ = lane.Receive(now, plaintext, nil) // most are malformed
				for sent := 0; lane.Poll(now, buf[:fullSize-52]) > 0; sent++ {
					if sent > int(burst/spacing)+2 {
						t.Fatal("load is not paced")
					}
				}
			}
		}
		if c.granted > MinData {
			t.Fatalf("the relay was granted %d bytes", c.granted)
		}
	})
}
