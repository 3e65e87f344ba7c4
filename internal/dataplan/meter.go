package dataplan

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"sprouttunnel/config"
	"sprouttunnel/internal/status"
)

const (
	// The counters are read each time that the tunnel has carried half of what is left
	// of a cap, within these bounds. The upper one is what an unplugged phone can take uncounted.
	minReadingStep, maxReadingStep = 16_000, 2_000_000
	// readingInterval finds traffic outside the tunnel, and the end of a month.
	readingInterval = 30 * time.Second
	// Use is saved once saveStep is unsaved and saveInterval has passed. An idle link takes days to use that much.
	saveStep, saveInterval = 5_000_000, time.Minute
)

// A Meter follows a client's data plans.
type Meter struct {
	log  *zap.Logger
	path string
	// readDevices and boot describe the host.
	readDevices func() ([]device, error)
	boot        string

	// untilReading is the bytes that the tunnel may carry before wake is signalled.
	untilReading  atomic.Int64
	limits        atomic.Pointer[Limits]
	wake, changed chan struct{}
	linksChanged  chan struct{}

	mu           sync.Mutex
	accounts     accounts
	spareMetered bool
	// flagged are the interfaces that NetworkManager calls metered.
	flagged []string
	plans   []status.DataPlan
	// unsaved counts bytes, and saveNow is set by a change that must not wait.
	unsaved uint64
	saveNow bool
	savedAt time.Time
}

// NewMeter takes up the use that is saved at path. It never counts the tunnel's own interface.
func NewMeter(c *config.Config, path string, log *zap.Logger) *Meter {
	return newMeter(c.Client, path, log, func() ([]device, error) { return readDevices(c.Interface) }, bootID())
}

func newMeter(c *config.Client, path string, log *zap.Logger, readDevices func() ([]device, error), boot string) *Meter {
	m := &Meter{
		log: log, path: path, readDevices: readDevices, boot: boot, savedAt: time.Now(),
		wake: make(chan struct{}, 1), changed: make(chan struct{}, 1), linksChanged: make(chan struct{}, 1),
		accounts: accounts{plans: c.DataPlans}, spareMetered: c.SpareMetered,
	}
	m.limits.Store(new(Limits))
	saved, err := load(path)
	if err != nil {
		log.Warn("cannot read the saved data use, so the count starts from zero", zap.Error(err))
	}
	m.accounts.restore(time.Now(), saved, boot)
	m.update(func() {})
	return m
}

// Run reads the counters and saves the use until ctx ends, and then does both once more.
func (m *Meter) Run(ctx context.Context) {
	var watch sync.WaitGroup
	defer watch.Wait()
	watch.Go(func() { watchNetworkManager(ctx, m.linksChanged, m.setFlagged) })
	m.follow(ctx)
}

func (m *Meter) follow(ctx context.Context) {
	for {
		var due <-chan time.Time
		if len(m.Plans()) > 0 {
			due = time.After(readingInterval)
		}
		m.save(false)
		select {
		case <-due:
		case <-m.wake:
		case <-ctx.Done():
			m.Plans()
			m.save(true)
			return
		}
	}
}

// carried notes a datagram of the tunnel. It never blocks.
func (m *Meter) carried(bytes int) {
	if left := m.untilReading.Add(-int64(bytes)); left < 0 && left+int64(bytes) >= 0 {
		signal(m.wake)
	}
}

// Limits returns those in force. It never blocks, and a nil Meter has none.
func (m *Meter) Limits() *Limits {
	if m == nil {
		return &noLimits
	}
	return m.limits.Load()
}

// Changed delivers one value for all the changes of Limits since the last was taken.
func (m *Meter) Changed() <-chan struct{} { return m.changed }

// Plans reads the counters, and describes each plan. The caller must not change the result.
func (m *Meter) Plans() []status.DataPlan {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.plans) > 0 {
		m.read()
	}
	return m.plans
}

// Configure applies a reloaded file. A plan keeps its use for as long as it keeps its name.
func (m *Meter) Configure(c *config.Client) {
	m.update(func() { m.accounts.plans, m.spareMetered = c.DataPlans, c.SpareMetered })
}

// LinksChanged brings Limits up to date with the host's interfaces.
func (m *Meter) LinksChanged() {
	m.update(func() {})
	signal(m.linksChanged)
}

func (m *Meter) setFlagged(names []string) { m.update(func() { m.flagged = names }) }

func (m *Meter) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	m.read()
	signal(m.wake)
}

// read needs the lock.
func (m *Meter) read() {
	var devices []device
	if len(m.accounts.plans)+len(m.flagged)+len(m.accounts.counters) > 0 {
		var err error
		if devices, err = m.readDevices(); err != nil {
			m.log.Debug("cannot read the interfaces' counters", zap.Error(err))
			m.untilReading.Store(maxReadingStep)
			return // The totals keep running, so the next reading misses nothing.
		}
	}
	for i := range devices {
		devices[i].flagged = slices.Contains(m.flagged, devices[i].name)
	}
	now, before := time.Now(), m.accounts.lasting()
	m.unsaved += m.accounts.read(now, devices)
	for _, c := range m.accounts.lasting() {
		// With a new device's total on disk, even a crash loses none of its use.
		m.saveNow = m.saveNow || !slices.ContainsFunc(before, func(old storedCounter) bool { return old.Index == c.Index })
	}
	plans := m.accounts.describe(now)
	for _, p := range plans {
		m.announce(p)
	}
	m.plans = plans
	m.untilReading.Store(readingStep(plans))
	if limits := limitsOf(plans, m.spareMetered); !limits.equal(m.Limits()) {
		m.limits.Store(limits)
		signal(m.changed)
	}
}

// announce logs a plan's state if that has changed.
func (m *Meter) announce(p status.DataPlan) {
	last := status.PlanOK
	if i := slices.IndexFunc(m.plans, func(old status.DataPlan) bool { return old.Name == p.Name }); i >= 0 {
		last = m.plans[i].State
	}
	if p.State == last {
		return
	}
	m.saveNow = true
	signal(m.wake)
	switch log := m.log.With(zap.String("link", p.Name), zap.Stringer("data", p)); p.State {
	case status.PlanNear:
		log.Warn("a link is near its data cap")
	case status.PlanReached:
		log.Warn("a link has reached its data cap", zap.String("fix", "to go on using it, raise `cap` and reload"))
	default:
		log.Info("a link is well under its data cap again")
	}
}

func readingStep(plans []status.DataPlan) int64 {
	var step uint64 = math.MaxInt64
	for _, p := range plans {
		if len(p.Links) == 0 {
			continue
		}
		step = min(step, maxReadingStep)
		if left, capped := p.Left(); capped && left > 0 {
			step = min(step, max(left/2, minReadingStep))
		}
	}
	return int64(step)
}

// save writes the file if that is due. It holds no lock meanwhile, since a disk may be slow to wake.
func (m *Meter) save(last bool) {
	m.mu.Lock()
	now := time.Now()
	if !m.saveNow && (!last || m.unsaved == 0) && (m.unsaved < saveStep || now.Sub(m.savedAt) < saveInterval) {
		m.mu.Unlock()
		return
	}
	s := stored{Version: storeVersion, Plans: map[string]daily{}, SavedAt: now, Boot: m.boot, Counters: m.accounts.lasting()}
	for name, days := range m.accounts.days {
		s.Plans[name] = maps.Clone(days)
	}
	unsaved := m.unsaved
	m.unsaved, m.saveNow, m.savedAt = 0, false, now
	m.mu.Unlock()

	if err := s.save(m.path); err != nil {
		m.log.Warn("cannot save the data use, so a restart would forget some", zap.Error(err))
		m.mu.Lock()
		m.unsaved += unsaved
		m.mu.Unlock()
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
