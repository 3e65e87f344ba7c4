package tunnel

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"sprouttunnel/internal/api"
)

// These limits leave a member time for several sign-ins a day, and no way to keep the kill switch open.
const (
	maxMemberPause = 15 * time.Minute
	// memberPauseBudget is for all members together, in any pauseBudgetWindow.
	memberPauseBudget = time.Hour
	pauseBudgetWindow = 24 * time.Hour
	// minPauseCharge bounds the number of pauses, and so the list of them.
	minPauseCharge = 10 * time.Second
)

// pauseForCaller pauses or resumes, and holds members to the budget while the kill switch is on.
func (cl *client) pauseForCaller(ctx context.Context, length time.Duration, killSwitch bool) (wasPaused bool, err error) {
	cl.pauser.asking.Lock()
	defer cl.pauser.asking.Unlock()
	budget, limited := &cl.pauser.budget, length > 0 && !api.FromRoot(ctx) && killSwitch
	if limited {
		if err := budget.check(clockNow(), length); err != nil {
			return false, err
		}
	}
	if wasPaused, err = cl.pause(ctx, length); err != nil {
		return wasPaused, err
	}
	if budget.end(clockNow()); limited { // This pause replaces any other.
		budget.begin(clockNow(), length)
	}
	return wasPaused, nil
}

// A pauseBudget counts the time for which members have opened the kill switch.
// It is safe for concurrent use.
type pauseBudget struct {
	mu sync.Mutex
	// pauses are in order. Only the last can end in the future.
	pauses []pauseSpan
}

type pauseSpan struct{ start, end time.Duration }

// check says why a pause may not begin now, in place of any that is running.
func (b *pauseBudget) check(now, length time.Duration) error {
	if length > maxMemberPause {
		return fmt.Errorf("with the kill switch on, only root can pause for over %v: ask for less, or use sudo", maxMemberPause)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pauses = slices.DeleteFunc(b.pauses, func(p pauseSpan) bool { return p.end <= now-pauseBudgetWindow })
	left := memberPauseBudget
	for _, p := range b.pauses {
		left -= max(min(p.end, now)-p.start, minPauseCharge)
	}
	if length > left {
		return fmt.Errorf("with the kill switch on, members of %s can pause for %v in any %v, and %v of that is left: ask for no more, or use sudo",
			api.Group, memberPauseBudget, pauseBudgetWindow, max(left, 0).Truncate(time.Second))
	}
	return nil
}

func (b *pauseBudget) begin(now, length time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pauses = append(b.pauses, pauseSpan{now, now + length})
}

// end gives back what the running pause has not used.
func (b *pauseBudget) end(now time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := len(b.pauses); n > 0 {
		b.pauses[n-1].end = min(b.pauses[n-1].end, now)
	}
}
