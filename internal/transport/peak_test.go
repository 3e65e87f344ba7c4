package transport

import (
	"testing"
	"time"
)

func TestAPeakLastsASecondAndLittleMore(t *testing.T) {
	const ms = time.Millisecond
	for spikeAt := time.Second; spikeAt < 3*time.Second; spikeAt += 70 * ms {
		var p peak
		for now := time.Duration(0); now < spikeAt+2*time.Second; now += 10 * ms {
			if p.add(now, 5*ms); now == spikeAt {
				p.add(now, 300*ms)
			}
			age := now - spikeAt
			if got := p.at(now); (age >= 0 && age <= time.Second && got != 300*ms) || ((age < 0 || age > 1350*ms) && got != 5*ms) {
				t.Fatalf("%v after a spike, the peak is %v", age, got)
			}
		}
		if got := p.at(spikeAt + 4*time.Second); got != 0 {
			t.Fatalf("with no datagram for 2 s, the peak is %v", got)
		}
	}
}
