package history

import (
	"context"
	"encoding/json"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"

	"sprouttunnel/internal/dirs"
	"sprouttunnel/internal/status"
)

const (
	// saveDelay is how long a row waits for others to share its write, and so what a kill loses.
	saveDelay = 30 * time.Second
	// chatter is the bytes in a minute that do not justify waking the disk: a few
	// lookups, a time check, a messenger's heartbeat. They go with the next write.
	chatter = 10_000
	// idleInterval is the time between samples while nothing wakes the recorder.
	idleInterval = 5 * time.Minute
	// A relay takes a second more between samples for each clientsPerSecond
	// clients, up to maxInterval. That holds the cost to about 1% of a core.
	clientsPerSecond = 500
	maxInterval      = 20 * time.Second
	// stopTimeout is how long a disk that hangs may delay the tunnel's stop.
	stopTimeout = 3 * time.Second
)

// Path is the file of the daemon that owns an interface.
func Path(device string) string { return filepath.Join(dirs.State(), "history-"+device+".db") }

// A Recorder keeps one daemon's history. Its methods are safe for concurrent use.
type Recorder struct {
	snapshot func() status.Snapshot
	store    store

	asleep atomic.Bool
	// wake ends the sleep, and dirty asks for a write.
	wake, dirty chan struct{}

	mu      sync.Mutex
	sampler sampler
}

// NewRecorder returns a Recorder that keeps its history at path, if it is enabled.
func NewRecorder(path string, enabled bool, snapshot func() status.Snapshot, log *zap.Logger) *Recorder {
	return &Recorder{
		snapshot: snapshot, wake: make(chan struct{}, 1), dirty: make(chan struct{}, 1),
		store: store{log: log, file: file(path), unsaved: newBatch(), enabled: enabled},
	}
}

// SetEnabled turns history on or off. While it is off the file is left alone.
func (r *Recorder) SetEnabled(on bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if on && !r.store.isEnabled() { // What happened while history was off must not reach the disk.
		r.sampler.calls = callTracker{lastEnd: time.Now()}
		r.store.discardUnsaved()
	}
	r.store.setEnabled(on)
}

// Wake says that something may have changed. Unless the Recorder is asleep, it costs one atomic load.
func (r *Recorder) Wake() {
	if r.asleep.Load() && r.asleep.Swap(false) {
		signal(r.wake)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// AddSpeedTest records a speed test's sentence and its result, which must hold no address or name.
func (r *Recorder) AddSpeedTest(summary string, result any) {
	encoded, _ := json.Marshal(result) // The sentence is worth keeping without it.
	r.addEvent(Event{Kind: SpeedTest, Detail: summary, Result: encoded})
}

func (r *Recorder) addEvent(e Event) {
	b := newBatch()
	e.Time = time.Now().Truncate(time.Millisecond)
	b.addEvent(e)
	r.store.add(b)
	signal(r.dirty)
}

// Run records until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	go r.keepSaving(ctx.Done())
	r.addEvent(Event{Kind: Started})
	r.keepSampling(ctx)
	r.Finish()
}

// Finish records that the tunnel stops, and saves what is left. Run ends with it.
func (r *Recorder) Finish() {
	r.addEvent(Event{Kind: Stopped})
	saved := make(chan struct{})
	go func() {
		defer close(saved)
		r.store.save(time.Now())
	}()
	select {
	case <-saved:
	case <-time.After(stopTimeout):
	}
}

func (r *Recorder) keepSampling(ctx context.Context) {
	var minute time.Time
	var minuteBytes uint64
	for stopping := false; ; {
		s, now := r.snapshot(), time.Now()
		r.mu.Lock()
		found := r.sampler.sample(now, s)
		r.store.add(found.rows)
		r.mu.Unlock()

		if start := now.Truncate(time.Minute); !start.Equal(minute) {
			minute, minuteBytes = start, 0
			r.store.tidy(now)
		}
		if minuteBytes += found.busyBytes; minuteBytes > chatter || len(found.rows.events)+len(found.rows.calls) > 0 {
			signal(r.dirty)
		}
		if stopping {
			return
		}
		if found.idle {
			r.sleep(ctx)
		}
		select {
		case <-ctx.Done():
			stopping = true
		case <-time.After(untilNext(time.Now(), intervalFor(s))):
		}
	}
}

func intervalFor(s status.Snapshot) time.Duration {
	return min(time.Duration(1+len(s.Peers)/clientsPerSecond)*time.Second, maxInterval)
}

// untilNext returns the time to the next multiple of interval that is not imminent.
func untilNext(now time.Time, interval time.Duration) time.Duration {
	return now.Add(interval / 10).Truncate(interval).Add(interval).Sub(now)
}

func (r *Recorder) sleep(ctx context.Context) {
	r.asleep.Store(true)
	defer r.asleep.Store(false)
	select {
	case <-ctx.Done():
	case <-r.wake:
	case <-time.After(idleInterval):
	}
}

func (r *Recorder) keepSaving(stop <-chan struct{}) {
	// A damaged file is reported at the start, and not when someone first needs it.
	r.store.view(func(*bolt.Tx) error { return nil }, func() {}, func(*batch) {})
	for {
		select {
		case <-stop:
			return
		case <-r.dirty:
		}
		select {
		case <-stop:
			return
		case <-time.After(saveDelay):
		}
		select {
		case <-r.dirty: // This write covers it.
		default:
		}
		if !r.store.save(time.Now()) {
			signal(r.dirty)
		}
	}
}
