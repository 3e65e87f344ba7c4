// Package tunnel runs a SproutTunnel client or relay on Linux.
//
// It owns the goroutines, the sockets and the TUN device. Packets are handled
// from start to finish by event loops: one on a client, one for each processor
// on a relay. Everything slow, such as a relay's handshakes, name lookups and
// changes to the host, happens beside them.
package tunnel

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/metrics"
	"sprouttunnel/internal/status"
)

// Options are the choices that are not in the configuration file.
type Options struct {
	// Logger gets one line for each change of state. Nil logs nothing.
	Logger *zap.Logger
	// Release names this build in the status output.
	Release string
	// Ready is called once, when the host is set up and the loops run. A client
	// may not have reached its relay yet. It must not block.
	Ready func(*Tunnel)
	// Reload, if set, is called when `sprouttunnel peer` has changed the tunnel's
	// file. It should load the file and call Tunnel.Reload.
	Reload func(context.Context) error
}

// A Tunnel is a running client or relay. Its methods are safe for concurrent use.
type Tunnel struct {
	// reloadFile is Options.Reload.
	reloadFile func(context.Context) error

	release   string
	started   time.Duration
	config    atomic.Pointer[config.Config]
	loopGroup *loopGroup
	role      role
	history   *history.Recorder
	// cleanups run in reverse order when the tunnel stops.
	cleanups []func() error

	reloading sync.Mutex
	closed    bool
}

// A role is a client or a relay.
type role interface {
	setUpHost(*config.Config) (undo func() error, err error)
	start(context.Context, *errgroup.Group)
	reload(context.Context, *config.Config) error
	describe(*status.Snapshot)
	close()
}

// Run carries traffic until ctx ends, then undoes its changes to the host and
// returns nil. It returns an error if it cannot start or cannot go on. The
// configuration must come from the config package.
func Run(ctx context.Context, c *config.Config, o Options) (err error) {
	if err := checkRole(c); err != nil {
		return err
	}
	log := cmp.Or(o.Logger, zap.NewNop())
	t := &Tunnel{release: o.Release, reloadFile: o.Reload, started: clockNow()}
	t.config.Store(c)
	defer func() { err = errors.Join(err, t.close()) }()
	if err := t.open(c, log); err != nil {
		return err
	}
	logStart(log, c)
	g, ctx := errgroup.WithContext(ctx)
	t.role.start(ctx, g)
	g.Go(func() error { t.history.Run(ctx); return nil })
	if o.Ready != nil {
		o.Ready(t)
	}
	err = g.Wait()
	log.Info("stopping")
	return err
}

// Alive returns nil once every loop has answered, or an error if ctx ends first.
func (t *Tunnel) Alive(ctx context.Context) error { return t.loopGroup.alive(ctx) }

func checkRole(c *config.Config) error {
	if c == nil || (c.Relay != nil) != (c.Role == config.RoleRelay) || (c.Client != nil) == (c.Relay != nil) {
		return errors.New("the configuration is neither a client's nor a relay's: read it with config.Load")
	}
	return nil
}

// open acquires everything. The host's settings come last, so that a second
// instance or a port in use is refused before anything has changed.
func (t *Tunnel) open(c *config.Config, log *zap.Logger) (err error) {
	var rules *remy.Table
	if c.RemyTable != "" {
		if rules, err = remy.Load(c.RemyTable); err != nil {
			return err
		}
	}
	if t.loopGroup, err = openLoopGroup(c, log); err != nil {
		return err
	}
	t.onClose(func() error { t.loopGroup.close(); return nil })

	if c.Relay != nil {
		t.role, err = newRelay(t.loopGroup, c, rules)
	} else {
		t.role, err = newClient(t.loopGroup, c, rules)
	}
	if err != nil {
		return err
	}
	t.onClose(func() error { t.role.close(); return nil })
	t.openHistory(c, log)

	if c.Metrics.IsValid() {
		if server, err := metrics.Listen(c.Metrics.String(), t.snapshot); err != nil {
			t.loopGroup.runWithout(status.Fault{Step: "metrics", Error: err.Error(), Minor: true})
		} else {
			t.onClose(server.Close)
		}
	}
	undo, err := t.role.setUpHost(c)
	if err != nil {
		return err
	}
	t.onClose(undo)

	if server, err := api.Listen(api.ForInterface(c.Interface).Socket, t.endpoints()); err != nil {
		log.Warn("`sprouttunnel status` will not work", zap.Error(err))
	} else {
		t.onClose(server.Close)
	}
	return nil
}

func (t *Tunnel) onClose(cleanup func() error) { t.cleanups = append(t.cleanups, cleanup) }

func (t *Tunnel) close() (err error) {
	t.reloading.Lock()
	t.closed = true
	t.reloading.Unlock() // The API's cleanup waits for calls, which may be waiting for this.
	for _, cleanup := range slices.Backward(t.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}

func logStart(log *zap.Logger, c *config.Config) {
	log = log.With(zap.String("interface", c.Interface), zap.Stringers("addresses", c.Addresses))
	if c.Relay != nil {
		log.Info("relay ready", zap.Uint16("port", c.Relay.ListenPort), zap.Int("peers", len(c.Relay.Peers)))
	} else {
		log.Info("client ready", zap.Stringers("endpoints", c.Client.Endpoints))
	}
}
