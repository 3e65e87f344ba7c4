package congestion

import (
	"testing"
	"time"

	"sprouttunnel/forecast"
)

// The kernel hands over each flight at once, before any of it can leave.
func TestTheQueueHoldsSlowStartWhileTheRateIsAGuess(t *testing.T) {
	const rtt, guess = 40 * time.Millisecond, 70e3
	c := newSprout(Settings{}, 0)
	now := time.Duration(0)
	for flight := int64(10 * PacketBytes); flight <= 80*PacketBytes; flight *= 2 {
		if _, limit := c.(Steward).Link(); limit < flight {
			t.Fatalf("the queue holds %d bytes of a flight of %d", limit, flight)
		}
		c.Sent(now, int(flight))
		r := Report{Now: now + rtt, Received: flight, RTT: rtt, MinRTT: rtt, SentAt: now, Cut: now}
		for tick := range r.Forecast {
			r.Forecast[tick] = int64(guess * float64(tick+1) * forecast.Tick.Seconds())
		}
		c.Feedback(&r)
		now += rtt
	}
}
