package stream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/coder/websocket"

	"sprouttunnel/internal/session"
)

const (
	// raceDelay is one route's head start over the next (RFC 8305, section 5).
	raceDelay = 250 * time.Millisecond
	// redialDelay spaces the attempts on a route that fails while another still hangs.
	redialDelay = 400 * time.Millisecond
	// dialTimeout ends a round of attempts, before TCP's own retries become rare.
	dialTimeout = 6 * time.Second
	// maxAnswerHeader bounds what a proxy or a web server may say before the WebSocket opens.
	maxAnswerHeader = 16 << 10
	// maxWaiting is how many datagrams wait for a connection. Older ones are stale.
	maxWaiting = 4
)

// A Route is one way to try.
type Route struct {
	// Relay is its HOST:PORT, for the proxy, TLS and HTTP.
	Relay string
	// Proxy, if set, is asked to CONNECT.
	Proxy *url.URL
	// Address is the proxy's, or else the relay's.
	Address netip.AddrPort
	// Link names the interface. Control prepares the socket, and may be nil.
	Link    string
	Control func(network, address string, conn syscall.RawConn) error

	// password is set if the proxy has one.
	password *passwordGate
}

// ClientOptions describe a Client.
type ClientOptions struct {
	// Routes lists the ways to try now, best first.
	Routes func(context.Context) ([]Route, error)
	// Idle is how long a connection stays open with nothing to send.
	Idle    time.Duration
	Receive Receiver
	// Failed hears of each round of attempts that fails.
	Failed func(error)
	// Lost, if set, hears that the other end has closed a connection that worked.
	// Until the next datagram opens another, the relay cannot reach this client.
	Lost func()
}

// A Client keeps one connection to the relay, for as long as it has datagrams to send.
type Client struct {
	options ClientOptions
	out     outbox

	mu    sync.Mutex
	route Route
	err   error
	abort context.CancelFunc
	// routes and idle replace those of the options.
	routes   func(context.Context) ([]Route, error)
	idle     time.Duration
	password *passwordGate
}

// NewClient makes a client, which connects only within Run.
func NewClient(o ClientOptions) *Client {
	return &Client{options: o, out: make(outbox, sendBacklog), abort: func() {}, routes: o.Routes, idle: o.Idle, password: newPasswordGate()}
}

// Send copies a datagram, and reports whether there was room.
func (c *Client) Send(datagram []byte) bool { return c.out.put(datagram) }

// Last returns the route of the latest connection, and why connecting has failed since, if it has.
func (c *Client) Last() (Route, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.route, c.err
}

// Reset abandons the connection, or the attempts at one, as after a change of network.
func (c *Client) Reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abort()
}

// Renew is for a reload or a new network, after which a refused password may be
// tried once more. It replaces the routes unless they are nil. An open connection stays.
func (c *Client) Renew(routes func(context.Context) ([]Route, error)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.password = newPasswordGate(); routes != nil {
		c.routes = routes
	}
}

// SetIdle replaces ClientOptions.Idle, from the next connection on.
func (c *Client) SetIdle(idle time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle = idle
}

// Run returns when ctx ends.
func (c *Client) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-c.out:
			c.connect(ctx, first)
		}
	}
}

func (c *Client) connect(ctx context.Context, first []byte) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c.mu.Lock()
	c.abort = cancel
	c.mu.Unlock()
	pause := time.After(raceDelay)
	won := c.race(ctx)
	if won.err == nil {
		c.use(ctx, won, first)
	} else if ctx.Err() == nil {
		c.mu.Lock()
		c.err = won.err
		c.mu.Unlock()
		c.options.Failed(won.err)
	}
	select { // A relay that refuses at once is not asked again at once.
	case <-pause:
	case <-ctx.Done():
	}
	c.dropStale()
}

func (c *Client) dropStale() (dropped bool) {
	for ; len(c.out) > maxWaiting; dropped = true {
		<-c.out
	}
	return dropped
}

func (c *Client) use(ctx context.Context, a attempt, first []byte) {
	c.mu.Lock()
	c.route, c.err = a.route, nil
	c.mu.Unlock()
	if !c.dropStale() {
		_ = a.ws.Write(ctx, websocket.MessageBinary, first) // carry meets the same error.
	}
	from := session.AddrPair{Remote: a.route.Address, Stream: true}
	c.mu.Lock()
	idle, worked := c.idle, false
	c.mu.Unlock()
	err := carry(ctx, a.ws, c.out, idle, func(ctx context.Context, datagram []byte) {
		worked = true
		c.options.Receive(ctx, datagram, from)
	})
	if worked && ctx.Err() == nil && !errors.Is(err, errIdle) && c.options.Lost != nil {
		c.options.Lost()
	}
}

type attempt struct {
	route Route
	ws    *websocket.Conn
	err   error
}

// race returns the first attempt that succeeds, or else, once every route has
// failed, the error of the best.
func (c *Client) race(ctx context.Context) (won attempt) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	c.mu.Lock()
	list, password := c.routes, c.password
	c.mu.Unlock()
	routes, err := list(ctx)
	if len(routes) == 0 {
		return attempt{err: errors.Join(errors.New("no link leads to it"), err)}
	}
	attempts := make([]attempt, len(routes))
	var racers sync.WaitGroup
	var failed atomic.Int32
	for i, route := range routes {
		if route.Proxy != nil && route.Proxy.User != nil {
			route.password = password
		}
		racers.Go(func() {
			sleep(ctx, time.Duration(i)*raceDelay)
			ws, err := route.dial(ctx)
			if attempts[i] = (attempt{route, ws, err}); err == nil || int(failed.Add(1)) == len(routes) {
				cancel()
			}
			for sleep(ctx, redialDelay) && !route.password.isRefused() {
				if ws, err := route.dial(ctx); err == nil {
					attempts[i] = attempt{route, ws, nil}
					cancel()
				}
			}
		})
	}
	racers.Wait()
	won = attempts[0]
	for _, a := range attempts[1:] {
		if a.err == nil && won.err != nil {
			won = a
		} else if a.err == nil {
			_ = a.ws.CloseNow()
		}
	}
	return won
}

// sleep returns false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func (r Route) dial(ctx context.Context) (*websocket.Conn, error) {
	if r.password.isRefused() {
		return nil, r.refusal()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dialer := net.Dialer{KeepAlive: -1, Control: func(network, address string, conn syscall.RawConn) error {
		if r.Control == nil {
			return tune(conn)
		}
		return errors.Join(r.Control(network, address, conn), tune(conn))
	}}
	transport := &http.Transport{
		Proxy: http.ProxyURL(r.Proxy),
		// The transport's own context would outlive the request.
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, "tcp", r.Address.String())
			if err == nil && !r.password.admit(ctx) {
				return nil, errors.Join(errors.New("the password was not sent"), conn.Close())
			}
			return conn, err
		},
		OnProxyConnectResponse: func(_ context.Context, _ *url.URL, _ *http.Request, answer *http.Response) error {
			r.password.answered(answer.StatusCode)
			return nil
		},
		TLSClientConfig:        &tls.Config{InsecureSkipVerify: true}, // Noise authenticates the relay.
		TLSHandshakeTimeout:    dialTimeout,
		MaxResponseHeaderBytes: maxAnswerHeader,
	}
	defer transport.CloseIdleConnections()
	client := &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	ws, _, err := websocket.Dial(ctx, "wss://"+r.Relay+urlPath, &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // The library closes it.
	if err == nil {
		return ws, nil
	}
	if r.password.isRefused() {
		return nil, r.refusal()
	}
	if cause, ok := errors.AsType[*url.Error](err); ok {
		err = cause.Err
	}
	via := ""
	if r.Proxy != nil {
		via = " through the proxy " + r.Proxy.Host
	}
	return nil, fmt.Errorf("%s%s: %.200q", r.Relay, via, err.Error()) // It may hold the network's text.
}

func (r Route) refusal() error {
	return fmt.Errorf("%s through the proxy %s: it refuses the password, which is not sent again on this network: correct `proxy`, and reload", r.Relay, r.Proxy.Host)
}
