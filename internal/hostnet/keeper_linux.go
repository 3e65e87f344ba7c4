package hostnet

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

const (
	// settle lets the events of one change, such as a new address and its
	// routes, arrive together.
	settle = 10 * time.Millisecond
	// maxBackoff spaces repairs that another program keeps undoing.
	maxBackoff = 2 * time.Second
	// firstRetry is the pause after a pass that failed. It doubles up to sweepInterval.
	firstRetry = 100 * time.Millisecond
	// sweepInterval bounds how long a change that raises no event goes unnoticed.
	sweepInterval = 10 * time.Second
)

var errClosed = errors.New("the tunnel is stopping")

// A keeper repeats a role's pass over the host: after each burst of events, after
// a failure, and now and then in case an event was lost.
type keeper struct {
	log    *zap.Logger
	events *netmon.Events
	// deaf is why the kernel's events do not arrive, if they do not.
	deaf error
	done chan struct{}
	loop sync.WaitGroup
	last atomic.Pointer[outcome]

	// mu is held during a pass.
	mu   sync.Mutex
	pass func() outcome
}

func newKeeper(changes uint32, log *zap.Logger) *keeper {
	k := &keeper{log: log, done: make(chan struct{})}
	k.last.Store(&outcome{})
	var err error
	if k.events, err = netmon.Subscribe(changes, nft.TablePrefix); err != nil {
		k.deaf = minorError{fmt.Errorf("%w; changes are noticed only every %v", err, sweepInterval)}
	}
	return k
}

// start returns after the first pass.
func (k *keeper) start(pass func() outcome) {
	k.pass = pass
	k.run()
	k.loop.Go(k.repeat)
}

// run makes one pass. Once the keeper has started, call it only within exclusively.
func (k *keeper) run() outcome {
	o := k.pass()
	o.note("events", k.deaf)
	k.publish(o)
	return o
}

// exclusively runs f between passes, unless the keeper has stopped.
func (k *keeper) exclusively(f func() error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pass == nil {
		return errClosed
	}
	defer k.events.Poke() // The loop then retries what failed.
	return f()
}

func (k *keeper) repeat() {
	var backoff, retry time.Duration
	var lastRepair time.Time
	for {
		wait, pause := sweepInterval, settle
		if len(k.last.Load().faults) > 0 {
			// The pause keeps a step whose failure raises events from spinning.
			retry = min(max(2*retry, firstRetry), sweepInterval)
			wait, pause = retry, firstRetry
		} else {
			retry = 0
		}
		if !k.sleep(wait, k.events.Changed()) {
			return
		}
		if time.Since(lastRepair) > 2*backoff+time.Second {
			backoff = 0
		}
		if !k.sleep(max(pause, backoff), nil) {
			return
		}
		select {
		case <-k.events.Changed():
		default:
		}
		k.mu.Lock()
		before := k.last.Load()
		repaired := slices.DeleteFunc(slices.Clone(k.run().repaired), before.failed)
		k.mu.Unlock()
		if len(repaired) > 0 {
			k.log.Warn("restored settings that another program changed", zap.Strings("settings", repaired))
			backoff, lastRepair = min(2*backoff+time.Millisecond, maxBackoff), time.Now()
		}
	}
}

// sleep returns false if the keeper was stopped meanwhile.
func (k *keeper) sleep(limit time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(limit):
	case <-wake:
	case <-k.done:
		return false
	}
	return true
}

// publish logs each step that has begun or ceased to fail.
func (k *keeper) publish(now outcome) {
	before := k.last.Swap(&now)
	for _, f := range now.faults {
		if !before.failed(f.Step) {
			k.log.Warn("running degraded; still trying", zap.String("step", f.Step), zap.String("error", f.Error))
		}
	}
	for _, f := range before.faults {
		if !now.failed(f.Step) {
			k.log.Info("a failed step now works", zap.String("step", f.Step))
		}
	}
}

func (k *keeper) faults() []Fault { return slices.Clone(k.last.Load().faults) }

// stop returns once no pass can run.
func (k *keeper) stop() {
	close(k.done)
	k.loop.Wait()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.pass = nil
	k.events.Close()
}
