package udp

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// NsecToTimespec cuts the seconds to 32 bits where the kernel does.
func TestArrivalTimesOutlast2038(t *testing.T) {
	want := time.Date(2040, 1, 1, 0, 0, 0, 7, time.UTC).UnixNano()
	if got := unixNanos(unix.NsecToTimespec(want)); got != want {
		t.Errorf("got %d, want %d", got, want)
	}
}
