// Package pausebudget limits how long members of the daemon's group may keep the kill switch open.
package pausebudget

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"sprouttunnel/internal/api"
)

// These limits leave a member time for several sign-ins a day, and no way to keep the kill switch open.
const (
	longest = 15 * time.Minute
	// allowance is for all members together, in any window.
	allowance = time.Hour
	window    = 24 * time.Hour
	// minCharge bounds the number of pauses, and so the list of them.
	minCharge = 10 * time.Second
)

// A Budget counts the time for which members have opened the kill switch.
// It is safe for concurrent use.
type Budget struct {
	mu sync.Mutex
	// pauses are in order. Only the last can end in the future.
	pauses []span
}

type span struct{ start, end time.Duration }

// Check says why a pause may not begin now, in place of any that is running.
func (b *Budget) Check(now, length time.Duration) error {
	if length > longest {
		return fmt.Errorf("with the kill switch on, only root can pause for over %v: ask for less, or use sudo", longest)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pauses = slices.DeleteFunc(b.pauses, func(p span) bool { return p.end <= now-window })
	left := allowance
	for _, p := range b.pauses {
		left -= max(min(p.end, now)-p.start, minCharge)
	}
	if length > left {
		return fmt.Errorf("with the kill switch on, members of %s can pause for %v in any %v, and %v of that is left: ask for no more, or use sudo",
			api.Group, allowance, window, max(left, 0).Truncate(time.Second))
	}
	return nil
}

// Begin charges a pause in full.
func (b *Budget) Begin(now, length time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pauses = append(b.pauses, span{now, now + length})
}

// End gives back what the running pause has not used.
func (b *Budget) End(now time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := len(b.pauses); n > 0 {
		b.pauses[n-1].end = min(b.pauses[n-1].end, now)
	}
}
