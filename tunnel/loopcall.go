package tunnel

import (
	"context"
	"errors"
)

// callBacklog is how many calls may wait for a loop before their callers do.
const callBacklog = 64

var errStopped = errors.New("the tunnel has stopped")

// post has the loop run f soon, without waiting for that.
func (l *loop) post(ctx context.Context, f func()) error {
	select {
	case l.calls <- f:
		l.waiter.Wake()
		return nil
	case <-l.stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// call runs f on the loop and waits for it. If ctx ends first, f may yet run.
func (l *loop) call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	if err := l.post(ctx, func() { f(); close(done) }); err != nil {
		return err
	}
	select {
	case <-done:
		return nil
	case <-l.stopped:
		return errStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *loop) runCalls() {
	l.waiter.ClearWake()
	l.now = clockNow()
	for range len(l.calls) {
		(<-l.calls)()
	}
}
