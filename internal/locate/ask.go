package locate

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// A question asks for a name's addresses in one family, "ip4" or "ip6". The
// families go separately, since some networks never answer for one of them.
type question struct{ name, family string }

type answer struct {
	question
	addresses []netip.Addr
}

// askAll puts every question to every server at once, and keeps each
// question's first useful answer.
func (l *Locator) askAll(ctx context.Context, servers []netip.Addr, questions []question) map[question][]netip.Addr {
	if len(servers) == 0 {
		servers = []netip.Addr{{}} // /etc/hosts may still know the name.
	}
	var askers sync.WaitGroup
	defer askers.Wait()
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()

	replies := make(chan answer, len(servers)*len(questions))
	waiting := map[question]int{}
	for _, q := range questions {
		waiting[q] = len(servers)
		for _, server := range servers {
			askers.Go(func() { replies <- answer{q, l.ask(ctx, server, q)} })
		}
	}
	answers := map[question][]netip.Addr{}
	var enough <-chan time.Time
	for len(waiting) > 0 {
		select {
		case <-enough:
			return answers
		case reply := <-replies:
			if waiting[reply.question] == 0 {
				continue
			}
			waiting[reply.question]--
			if len(reply.addresses) > 0 {
				answers[reply.question], waiting[reply.question] = reply.addresses, 0
				if enough == nil && reply.question != nat64Question {
					enough = time.After(l.stragglerWait)
				}
			}
			if waiting[reply.question] == 0 {
				delete(waiting, reply.question)
			}
		}
	}
	return answers
}

// ask returns nothing on any failure: the remedy is always to ask again later.
func (l *Locator) ask(ctx context.Context, server netip.Addr, q question) []netip.Addr {
	resolver := net.Resolver{PreferGo: true, Dial: func(dialCtx context.Context, network, _ string) (net.Conn, error) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if !server.IsValid() {
			return nil, errors.New("no DNS server")
		}
		conn, err := l.dial(dialCtx, network, netip.AddrPortFrom(server, 53))
		if err == nil {
			// The resolver would otherwise keep an abandoned query's socket for seconds.
			context.AfterFunc(ctx, func() { _ = conn.Close() })
		}
		return conn, err
	}}
	found, _ := resolver.LookupNetIP(ctx, q.family, q.name)
	for i := range found {
		found[i] = found[i].Unmap()
	}
	// A blocking resolver answers 0.0.0.0, which would reach this very host.
	found = slices.DeleteFunc(found, func(a netip.Addr) bool { return a.IsUnspecified() || a.IsMulticast() })
	return found[:min(len(found), maxAnswers)]
}
