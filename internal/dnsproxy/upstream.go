package dnsproxy

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/dns/dnsmessage"

	"sprouttunnel/internal/netmon"
)

const (
	// serverTimeout is how long the C library waits for a server.
	serverTimeout = 5 * time.Second
	// nextServerDelay lets a second and a third server answer within that time.
	nextServerDelay = 2 * time.Second
	// maxServers is as many as the C library reads from resolv.conf.
	maxServers = 3
	// listLifetime is how long a list of servers is used before it is read again.
	listLifetime = 5 * time.Second
	// logInterval spaces the reports of a resolver that is down.
	logInterval = 10 * time.Minute
)

// upstream is the relay's own resolver.
type upstream struct {
	list      func() []netip.AddrPort
	preferred func(name string) []netip.AddrPort
	dialer    net.Dialer
	log       *zap.Logger

	mu             sync.Mutex
	servers        []netip.AddrPort
	listed, logged time.Time
	// working is the server that answered last, which is asked first.
	working netip.AddrPort
}

func newUpstream(list func() []netip.AddrPort, log *zap.Logger) *upstream {
	if list == nil {
		list = SystemUpstreams
	}
	if log == nil {
		log = zap.NewNop()
	}
	return &upstream{list: list, log: log}
}

// SystemUpstreams returns the servers of /etc/resolv.conf that the C library would ask.
func SystemUpstreams() (servers []netip.AddrPort) {
	addresses := netmon.SystemResolvers()
	if len(addresses) == 0 {
		addresses = []netip.Addr{netip.MustParseAddr("127.0.0.1")} // As the C library does.
	}
	for _, addr := range addresses[:min(len(addresses), maxServers)] {
		servers = append(servers, netip.AddrPortFrom(addr, 53))
	}
	return servers
}

func (u *upstream) inOrder() []netip.AddrPort {
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Since(u.listed) > listLifetime {
		u.servers, u.listed = u.list(), time.Now()
	}
	first := max(0, slices.Index(u.servers, u.working))
	return slices.Concat(u.servers[first:], u.servers[:first])
}

// An outcome is how one exchange ended.
type outcome struct {
	server netip.AddrPort
	reply  []byte
	err    error
}

// ask returns the first good reply. It asks the next server when one fails or
// is slow, and still listens to the slow one. It passes on a refusal or failure
// only if no server does better.
func (u *upstream) ask(ctx context.Context, network string, q query) ([]byte, error) {
	var exchanges sync.WaitGroup
	defer exchanges.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	unasked := u.inOrder()
	if u.preferred != nil {
		unasked = append(u.preferred(q.question.Name.String()), unasked...)
	}
	outcomes := make(chan outcome, len(unasked))
	var fallback []byte
	err := errors.New("no DNS server")
	for left := len(unasked); left > 0; {
		var slow <-chan time.Time
		if len(unasked) > 0 {
			server := unasked[0]
			unasked, slow = unasked[1:], time.After(nextServerDelay)
			exchanges.Go(func() {
				reply, err := u.exchange(ctx, network, server, q)
				outcomes <- outcome{server, reply, err}
			})
		}
		select {
		case <-slow:
		case o := <-outcomes:
			switch left--; {
			case o.err != nil:
				err = o.err
			case isFailure(o.reply):
				fallback = o.reply
			default:
				u.prefer(o.server)
				return o.reply, nil
			}
		}
	}
	if fallback != nil {
		return fallback, nil
	}
	if ctx.Err() == nil {
		u.warn(err)
	}
	return nil, err
}

func isFailure(reply []byte) bool {
	code := dnsmessage.RCode(reply[3] & 0x0f)
	return code == dnsmessage.RCodeServerFailure || code == dnsmessage.RCodeRefused
}

func (u *upstream) prefer(server netip.AddrPort) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if slices.Contains(u.servers, server) {
		u.working = server
	}
}

func (u *upstream) warn(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Since(u.logged) > logInterval {
		u.logged = time.Now()
		u.log.Warn("this host's resolver did not answer a client's query; check /etc/resolv.conf", zap.Error(err))
	}
}

// exchange asks from a new port and under a new id, so that a forged reply is
// hard to guess however the client chose its own.
func (u *upstream) exchange(ctx context.Context, network string, server netip.AddrPort, q query) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, serverTimeout)
	defer cancel()
	conn, err := u.dialer.DialContext(ctx, network, server.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()

	request := slices.Clone(q.raw)
	_, _ = rand.Read(request[:2]) // It never fails.
	receive := func() ([]byte, error) { return readFramed(conn) }
	if network == "tcp" {
		err = writeFramed(conn, request)
	} else {
		_, err = conn.Write(request)
		buf := make([]byte, maxDatagram+1)
		receive = func() ([]byte, error) {
			n, err := conn.Read(buf)
			return buf[:n], err
		}
	}
	for err == nil {
		var reply []byte
		if reply, err = receive(); err != nil || !q.isAnsweredBy(reply, binary.BigEndian.Uint16(request)) {
			continue
		}
		if network == "udp" && len(reply) > maxDatagram {
			if reply = q.emptyReply(dnsmessage.RCodeSuccess, true); reply == nil {
				return nil, errors.New("the answer is too large")
			}
		}
		copy(reply, q.raw[:2])
		return reply, nil
	}
	return nil, err
}
