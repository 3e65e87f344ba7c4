package locate

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"sprouttunnel/internal/netmon"
)

// A question asks for a name's addresses in one family, "ip4" or "ip6". The
// families go separately, since some networks never answer for one of them.
type question struct{ name, family string }

// An inquiry is a question on one link.
type inquiry struct {
	question
	link netmon.Link
}

type answer struct {
	inquiry
	addresses []netip.Addr
}

// askAll puts every question to every server at once. It keeps each link's first
// useful answer, since a portal on one may answer sooner than the truth on another.
func (l *Locator) askAll(ctx context.Context, servers []netmon.Resolver, questions []question) map[question][]netip.Addr {
	if len(servers) == 0 {
		servers = []netmon.Resolver{{}} // /etc/hosts may still know the name.
	}
	var askers sync.WaitGroup
	defer askers.Wait()
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()

	replies := make(chan answer, len(servers)*len(questions))
	var inquiries []inquiry
	waiting := map[inquiry]int{}
	for _, q := range questions {
		for _, server := range servers {
			in := inquiry{q, server.Link}
			if waiting[in]++; waiting[in] == 1 {
				inquiries = append(inquiries, in)
			}
			askers.Go(func() { replies <- answer{in, l.ask(ctx, server, q)} })
		}
	}
	byLink, merged := l.collect(replies, waiting), map[question][]netip.Addr{}
	for _, in := range inquiries {
		known := merged[in.question]
		all := interleave(known, slices.DeleteFunc(byLink[in], func(a netip.Addr) bool { return slices.Contains(known, a) }))
		merged[in.question] = all[:min(len(all), maxAnswers)]
	}
	return merged
}

// collect takes how many replies each inquiry may still get.
func (l *Locator) collect(replies <-chan answer, waiting map[inquiry]int) map[inquiry][]netip.Addr {
	answers := map[inquiry][]netip.Addr{}
	var enough <-chan time.Time
	for len(waiting) > 0 {
		select {
		case <-enough:
			return answers
		case reply := <-replies:
			if waiting[reply.inquiry] == 0 {
				continue
			}
			waiting[reply.inquiry]--
			if len(reply.addresses) > 0 {
				answers[reply.inquiry], waiting[reply.inquiry] = reply.addresses, 0
				if enough == nil && reply.question != nat64Question {
					enough = time.After(l.stragglerWait)
				}
			}
			if waiting[reply.inquiry] == 0 {
				delete(waiting, reply.inquiry)
			}
		}
	}
	return answers
}

// ask returns nothing on any failure: the remedy is always to ask again later.
func (l *Locator) ask(ctx context.Context, server netmon.Resolver, q question) []netip.Addr {
	resolver := net.Resolver{PreferGo: true, Dial: func(dialCtx context.Context, network, _ string) (net.Conn, error) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if !server.Addr.IsValid() {
			return nil, errors.New("no DNS server")
		}
		conn, err := l.dial(dialCtx, server.Link, network, netip.AddrPortFrom(server.Addr, 53))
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
