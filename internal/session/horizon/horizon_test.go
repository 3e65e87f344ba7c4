package horizon

import (
	"testing"
	"time"

	"sprouttunnel/internal/transport"
)

func TestTheHorizonTrailsByOneStepToTwo(t *testing.T) {
	for _, gap := range []time.Duration{time.Microsecond, 300 * time.Microsecond, 20 * time.Millisecond, 25 * time.Second} {
		var h Horizon
		now := time.Hour
		near := uint64(min(Interval/gap, stepDatagrams-1))
		far := uint64(min(2*Interval/gap+2, transport.MaxOvertaken))
		for position := far; position < 4*far; position++ {
			now += gap
			h.Admit(now, position)
			if trial := h; !trial.Admit(now, position-near) {
				t.Fatalf("%v apart: one overtaken by %d is refused", gap, near)
			}
			if trial := h; position > 2*far && trial.Admit(now, position-far-1) {
				t.Fatalf("%v apart: one overtaken by %d is admitted", gap, far+1)
			}
		}
	}
}
