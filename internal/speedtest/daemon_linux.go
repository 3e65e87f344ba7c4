package speedtest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/udp"
)

// AddService returns a session.AcceptorConfig's NewService that runs tests, and leaves the other lanes to another.
func AddService(c *config.Config, other func() session.Service) func() session.Service {
	inside := netip.AddrPortFrom(preferIPv4(c.Addresses).Addr(), c.Relay.ListenPort)
	return func() session.Service { return services{newRelay(inside), other()} }
}

type services struct{ tests, other session.Service }

func (s services) Open(now time.Duration, lane session.Lane, overhead int) session.Conn {
	if lane == session.LaneTestCall || lane == session.LaneTestLoad {
		return s.tests.Open(now, lane, overhead)
	}
	return s.other.Open(now, lane, overhead)
}

// preferIPv4 chooses among tunnel addresses, since a host may have IPv6 turned off.
func preferIPv4(addresses []netip.Prefix) netip.Prefix {
	if len(addresses) == 0 {
		return netip.Prefix{}
	}
	return addresses[max(0, slices.IndexFunc(addresses, func(p netip.Prefix) bool { return p.Addr().Is4() }))]
}

// IsOwnFlow reports whether a client's flow goes to the relay's own port inside the tunnel, as only a test's does.
func IsOwnFlow(c *config.Config, remote netip.AddrPort) bool {
	return preferIPv4(c.Addresses).Contains(remote.Addr()) &&
		slices.ContainsFunc(c.Client.Endpoints, func(e config.Endpoint) bool { return e.Port == remote.Port() })
}

// Serve answers Run, one test at a time.
func Serve(mux *api.Mux, inForce func() *config.Config, snapshot func() status.Snapshot, store func(summary string, result any)) {
	var running sync.Mutex
	Run.Handle(mux, func(ctx context.Context, request Request, send func(Update) error) error {
		if !running.TryLock() {
			return errors.New("another speed test is running: try again in half a minute")
		}
		defer running.Unlock()
		s, err := configure(inForce(), snapshot(), request)
		if err != nil {
			return err
		}
		s.Queues = func() (down, up string) {
			relay, _ := snapshot().Relay()
			return relay.Receive.Queue, relay.Send.Queue
		}
		result, err := measure(ctx, s, func(u Update) { _ = send(u) }) // A caller that has gone ends ctx.
		if err != nil {
			return err
		}
		store(result.Summary, result)
		return send(Update{Phase: "Done", Done: 1, MaxBytes: s.MaxBytes, Result: result})
	})
}

// configure compares the tunnel with the link that it now prefers.
func configure(c *config.Config, s status.Snapshot, request Request) (test setup, err error) {
	if c.Client == nil {
		return test, errors.New("this is a relay: run the speed test on a client")
	}
	relay, _ := s.Relay()
	path, ok := relay.ActivePath()
	if relay.State != status.StateConnected || !ok {
		return test, errors.New("the tunnel is not connected, so there is nothing to measure: `sprouttunnel status` says why")
	}
	if test.MaxBytes, err = allowance(s, request); err != nil {
		return test, err
	}
	subnet, options := preferIPv4(c.Addresses), udp.Config{NoOffload: c.DisableOffload}
	test.Keys = session.ClientConfig{PrivateKey: c.PrivateKey, RelayKey: c.Client.RelayKey, PresharedKey: c.Client.PresharedKey}
	test.Link, test.PathMTU = path.Interface(), path.PathMTU
	test.Tunnel = way{
		Relay:  netip.AddrPortFrom(subnet.Masked().Addr().Next(), c.Client.Endpoints[0].Port),
		Listen: func() (*udp.Socket, error) { return listenInside(c.Interface, options) },
	}
	endpoint, err := netip.ParseAddrPort(path.Endpoint)
	if err != nil || path.Name == session.StreamName {
		return test, nil
	}
	host, err := hostnet.Look(c.Interface, endpoint.Addr())
	if err != nil {
		return test, err
	}
	links := host.Links(hostnet.OptionsOf(c).Links, endpoint.Addr())
	link := slices.IndexFunc(links, func(l netmon.Link) bool { return l.Name == path.Name })
	if link < 0 {
		return test, fmt.Errorf("%s has just gone: try again", path.Name)
	}
	test.Direct = way{Relay: endpoint, Listen: func() (*udp.Socket, error) { return outside.ListenUDP(links[link], options) }}
	return test, nil
}

// allowance spends at most half of what is left of the data plan of any link in use.
func allowance(s status.Snapshot, request Request) (bytes int64, err error) {
	if bytes, err = request.Limit(); err != nil {
		return 0, err
	}
	relay, _ := s.Relay()
	for _, path := range relay.Paths {
		inUse := slices.ContainsFunc([]session.PathState{session.PathActive, session.PathBonded, session.PathCalls},
			func(state session.PathState) bool { return state.String() == path.State })
		plan, _ := s.PlanOf(path.Interface())
		if left, capped := plan.Left(); inUse && capped {
			if bytes = int64(min(uint64(bytes), left/2)); bytes < MinBytes {
				return 0, fmt.Errorf("%s has only %s left under its data cap, and a test needs %s: use another link, or raise `cap`",
					path.Interface(), status.Size(float64(left)), status.Size(2*MinBytes))
			}
		}
	}
	return bytes, nil
}

// listenInside opens a socket that can send only into the tunnel, whatever address the relay names.
func listenInside(tunnel string, options udp.Config) (*udp.Socket, error) {
	device, err := net.InterfaceByName(tunnel)
	if err != nil {
		return nil, fmt.Errorf("find %s: %w", tunnel, err)
	}
	socket, err := udp.Listen(options)
	if err != nil {
		return nil, err
	}
	if err := outside.Steer(socket.Fd(), netmon.Link{Name: tunnel, Index: device.Index}); err != nil {
		socket.Close()
		return nil, err
	}
	return socket, nil
}
