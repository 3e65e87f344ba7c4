package direct

import (
	"context"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"sprouttunnel/internal/status"
)

// poll is how often a busy or stranded client asks whether its relay answers.
const poll = 200 * time.Millisecond

// A Client is what a Watch asks and steers.
type Client struct {
	// Facts returns the arguments of Switch.Observe.
	Facts func() (possible, relayAnswers bool)
	Probe func(context.Context)
	// Set returns once the host has changed, and Changed is called when On says so.
	Set     func(direct bool)
	Changed func()
}

// A Watch carries out a Switch's decisions, and sleeps until it is woken. It is safe for concurrent use.
type Watch struct {
	on, asleep atomic.Bool
	woken      chan struct{}
}

// NewWatch returns one that is not yet running.
func NewWatch() *Watch { return &Watch{woken: make(chan struct{}, 1)} }

// On reports that traffic goes direct.
func (w *Watch) On() bool { return w.on.Load() }

// Wake says that the facts may have changed. Unless the Watch is asleep, it costs one atomic load.
func (w *Watch) Wake() {
	if w.asleep.Load() && w.asleep.Swap(false) {
		select {
		case w.woken <- struct{}{}:
		default:
		}
	}
}

// Run returns when ctx ends.
func (w *Watch) Run(ctx context.Context, c Client, log *zap.Logger) {
	var decision Switch
	for ctx.Err() == nil {
		w.asleep.Store(true) // Before looking, so that no change is missed.
		possible, answers := c.Facts()
		if on := decision.Observe(time.Now(), possible, answers); on != w.On() {
			c.Set(on)
			w.on.Store(on)
			if c.Changed(); on {
				log.Warn(status.DirectNotice)
			} else {
				log.Info("new connections go through the tunnel again")
			}
		}
		if decision.TakeProbe(time.Now()) {
			c.Probe(ctx)
		}
		select {
		case <-ctx.Done():
		case <-time.After(poll):
		}
		if decision.Settled() {
			select {
			case <-ctx.Done():
			case <-w.woken:
			}
		}
	}
}
