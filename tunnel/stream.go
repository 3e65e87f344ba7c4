package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"syscall"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/stream"
	"sprouttunnel/internal/udp"
	"sprouttunnel/internal/waiter"
)

// streamSlot is where a loop keeps its streamCarrier, at both ends.
const streamSlot = int(session.StreamPath)

// A streamCarrier passes datagrams between a loop and the goroutines of TCP connections.
type streamCarrier struct {
	*waiter.Signal
	send    func(datagram []byte, to session.AddrPair) bool
	refused int

	inbox chan udp.Datagram
	batch []udp.Datagram
}

// addStreamCarrier is for a loop that does not run yet.
func (l *loop) addStreamCarrier(send func([]byte, session.AddrPair) bool) error {
	signal, err := waiter.NewSignal()
	if err != nil {
		return err
	}
	l.stream = &streamCarrier{Signal: signal, send: send, inbox: make(chan udp.Datagram, readQuota)}
	l.setCarrier(streamSlot, l.stream)
	return nil
}

// receive is a stream.Receiver.
func (c *streamCarrier) receive(ctx context.Context, datagram []byte, from session.AddrPair) {
	select {
	case c.inbox <- udp.Datagram{Data: datagram, From: from.Remote, To: from.Local, Arrived: time.Now().UnixNano()}:
	case <-ctx.Done():
	}
	c.Raise()
}

func (c *streamCarrier) Read() ([]udp.Datagram, uint32, error) {
	c.Clear()
	c.batch = c.batch[:0]
	for range len(c.inbox) {
		c.batch = append(c.batch, <-c.inbox)
	}
	return c.batch, 0, nil
}

func (c *streamCarrier) Write(datagram []byte, to session.AddrPair) {
	if !c.send(datagram, to) {
		c.refused++
	}
}

func (*streamCarrier) Full() bool { return false }

var errStreamRefused = errors.New("the TCP connection is closed or full")

func (c *streamCarrier) Flush() (refused int, err error) {
	if refused, c.refused = c.refused, 0; refused > 0 {
		err = errStreamRefused
	}
	return refused, err
}

// listenOnTCP leaves the relay to serve UDP alone if the port cannot be had.
func (r *relay) listenOnTCP(c *config.Config) error {
	server, err := stream.Listen(netip.AddrPortFrom(c.Relay.TCPAddress, c.Relay.TCPPort))
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		err = fmt.Errorf("%w: set another `tcp_port`, and let that port's web server pass /sprouttunnel on to it", err)
	case errors.Is(err, syscall.EACCES):
		err = fmt.Errorf("%w: grant CAP_NET_BIND_SERVICE, or set a `tcp_port` above 1023", err)
	}
	if err != nil {
		r.runWithout(status.Fault{Step: "TCP port", Error: err.Error()})
		return nil
	}
	r.streams = server
	for _, l := range r.loops {
		err = errors.Join(err, l.addStreamCarrier(server.Send))
	}
	return err
}

// serveTCP gives each connection to one loop.
func (r *relay) serveTCP(ctx context.Context) {
	if err := r.streams.Serve(ctx, func(ctx context.Context, datagram []byte, from session.AddrPair) {
		r.loops[int(from.Remote.Port()/2)%len(r.loops)].stream.receive(ctx, datagram, from) // Linux gives clients even ports.
	}); err != nil {
		r.runWithout(status.Fault{Step: "TCP port", Error: err.Error()})
	}
}

func (cl *client) prepareTCP(c *config.Config) error {
	l := cl.loops[0]
	if err := l.addStreamCarrier(func(datagram []byte, _ session.AddrPair) bool { return cl.tcp.Send(datagram) }); err != nil {
		return err
	}
	cl.tcp = stream.NewClient(stream.ClientOptions{
		Routes: cl.tcpRoutes(c), Receive: l.stream.receive,
		Idle:   tcpIdle(c),
		Failed: func(err error) { cl.reportFailure("connect over TCP", err) },
		Lost:   cl.probeTCP,
	})
	return nil
}

// tcpIdle outlasts the keepalive, so that a connection closes only once it is out of use.
func tcpIdle(c *config.Config) time.Duration {
	return max(c.Client.Keepalive, session.DefaultKeepalive) + 10*time.Second
}

// reloadTCP replaces a connection that the new settings might not have made.
func (cl *client) reloadTCP(old, next *config.Config) {
	cl.tcp.Renew(cl.tcpRoutes(next))
	cl.tcp.SetIdle(tcpIdle(next))
	settings := func(c *config.Config) []any {
		return []any{c.Client.TCPEndpoints, c.Client.Proxy, hostnet.OptionsOf(c).Links, tcpIdle(c)}
	}
	if !reflect.DeepEqual(settings(old), settings(next)) {
		cl.tcp.Reset()
		cl.probeTCP()
	}
}

// probeTCP opens a connection for an idle client, which the relay could not otherwise reach.
func (cl *client) probeTCP() {
	_ = cl.withSession(context.Background(), func(l *loop, s *session.Client) { s.Probe(l.now, session.StreamPath) })
}

func (cl *client) isTCP(path session.PathID) bool { return cl.tcp != nil && path == session.StreamPath }

func (cl *client) resetTCP() {
	if cl.tcp != nil {
		cl.tcp.Reset()
	}
}

// describeTCP puts the connection's address in place of the session's stand-in.
func (cl *client) describeTCP(relay *status.Peer) {
	route, err := cl.tcp.Last()
	resolve := func(endpoint *string) {
		if *endpoint == session.StreamEndpoint.String() {
			if *endpoint = ""; route.Address.IsValid() {
				*endpoint = route.Address.String()
			}
		}
	}
	resolve(&relay.Endpoint)
	for i := range relay.Paths {
		if resolve(&relay.Paths[i].Endpoint); relay.Paths[i].Name == session.StreamName {
			relay.Paths[i].Link = route.Link
		}
	}
	if relay.Reason != "" && err != nil {
		relay.Reason += "; TCP fails too: " + err.Error()
	}
}
