package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync/atomic"
	"syscall"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"sprouttunnel/config"
	"sprouttunnel/internal/flowmeter"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/stream"
	"sprouttunnel/internal/transport"
	"sprouttunnel/internal/tundev"
	"sprouttunnel/internal/udp"
)

// maxLoops bounds a relay's loops, and so its buffers, on the largest machines.
const maxLoops = 64

// eventBacklog holds the events of a thousand clients that connect at once.
const eventBacklog = 1024

// A loopGroup is the loops of a client or a relay, and their way to the log. The
// loops never write there themselves: a stalled journal must not stall packets.
type loopGroup struct {
	startFaults atomic.Pointer[[]status.Fault]

	log      *zap.Logger
	loops    []*loop
	events   chan event
	failures chan failure
	// refuseIPv6 is set before the loops run, on a relay whose host would discard it in silence.
	refuseIPv6 bool
	// streams is set before the loops run, on a relay that listens on TCP.
	streams *stream.Server
	// flows is set before the loops run, on a client. It shares the relay's lock.
	flows *flowmeter.Meter
	// onActivity is set before the loops run, and called after each of their passes.
	onActivity func()
}

// An event is a session's change of state, on its way from a loop to the log.
type event struct {
	session.Event
	peer *peer
}

// A failure is a system call that lost packets.
type failure struct {
	action string
	err    error
}

// newLoopGroup makes one loop for each socket and device, and takes them over
// even if it fails.
func newLoopGroup(sockets []*udp.Socket, devices []device, log *zap.Logger) (*loopGroup, error) {
	lg := &loopGroup{log: log, events: make(chan event, eventBacklog), failures: make(chan failure, 1), onActivity: func() {}}
	var failed error
	for i := range sockets {
		l, err := newLoop(i, sockets[i], devices[i], lg)
		if err != nil {
			failed = err
			sockets[i].Close()
			devices[i].Close()
			continue
		}
		lg.loops = append(lg.loops, l)
	}
	if failed != nil {
		lg.close()
		return nil, failed
	}
	return lg, nil
}

func (lg *loopGroup) close() {
	if lg.streams != nil {
		lg.streams.Close()
	}
	for _, l := range lg.loops {
		l.close()
	}
}

// start runs the loops in g until ctx ends.
func (lg *loopGroup) start(ctx context.Context, g *errgroup.Group, r router) {
	for _, l := range lg.loops {
		l.router = r
		g.Go(func() error { return l.run(ctx) })
	}
	g.Go(func() error { lg.logFailures(ctx); return nil })
}

// reportEvent never blocks: it drops what the log has no room for.
func (lg *loopGroup) reportEvent(ev event) {
	select {
	case lg.events <- ev:
	default:
	}
}

// reportFailure never blocks either.
func (lg *loopGroup) reportFailure(action string, err error) {
	select {
	case lg.failures <- failure{action, err}:
	default:
	}
}

func (lg *loopGroup) logFailures(ctx context.Context) {
	limits := map[string]*logLimit{}
	for {
		select {
		case <-ctx.Done():
			return
		case f := <-lg.failures:
			level := zap.WarnLevel
			if isRoutine(f.err) {
				level = zap.DebugLevel
			}
			if !lg.log.Core().Enabled(level) {
				continue
			}
			if limits[f.action] == nil {
				limits[f.action] = new(logLimit)
			}
			if log, ok := limits[f.action].admit(lg.log, clockNow(), linesPerFailure); ok {
				log.Log(level, "cannot "+f.action, zap.Error(f.err))
			}
		}
	}
}

// isRoutine recognises what racing two families, moving between networks and
// probing a path's MTU all cause in the ordinary course of things.
func isRoutine(err error) bool {
	return errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EHOSTUNREACH) || errors.Is(err, syscall.EADDRNOTAVAIL) ||
		errors.Is(err, syscall.EAFNOSUPPORT) || errors.Is(err, syscall.EMSGSIZE) || errors.Is(err, errStreamRefused)
}

func (lg *loopGroup) alive(ctx context.Context) error {
	for _, l := range lg.loops {
		if err := l.call(ctx, func() {}); err != nil {
			return fmt.Errorf("packet loop %d does not answer: %w", l.index, err)
		}
	}
	return nil
}

func (lg *loopGroup) addDrops(counts map[string]uint64) {
	for _, l := range lg.loops {
		l.drops.addTo(counts)
	}
}

func openLoopGroup(c *config.Config, log *zap.Logger) (*loopGroup, error) {
	loops := 1
	if c.Relay != nil {
		loops = min(runtime.GOMAXPROCS(0), maxLoops)
	}
	queues, err := tundev.Create(tundev.Config{Name: c.Interface, MTU: transport.MTU, Queues: loops, NoOffload: c.DisableOffload})
	if errors.Is(err, tundev.ErrExists) {
		return nil, fmt.Errorf("%w: stop the tunnel that is already running, or set another `interface` in %s", err, c.Path)
	}
	if err != nil {
		return nil, err
	}
	devices := make([]device, loops)
	for i, q := range queues {
		devices[i] = q
	}
	sockets, err := openSockets(c, loops)
	if err != nil {
		for _, q := range queues {
			q.Close()
		}
		return nil, err
	}
	return newLoopGroup(sockets, devices, log)
}

func openSockets(c *config.Config, loops int) ([]*udp.Socket, error) {
	if c.Client != nil {
		socket, err := clientSocket(c)
		return []*udp.Socket{socket}, err
	}
	everywhere := netip.AddrPortFrom(netip.IPv6Unspecified(), c.Relay.ListenPort)
	sockets, err := udp.ListenGroup(udp.Config{Listen: everywhere, NoOffload: c.DisableOffload}, loops)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		err = fmt.Errorf("%w: stop the program that holds the port, or set another `listen_port` in %s", err, c.Path)
	case errors.Is(err, syscall.EACCES):
		err = fmt.Errorf("%w: grant CAP_NET_BIND_SERVICE, or set a `listen_port` above 1023 in %s", err, c.Path)
	}
	return sockets, err
}
