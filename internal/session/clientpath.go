package session

import (
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/links"
)

// A clientPath gathers the parts of one of a client's paths. The Client drives
// them, and they know nothing of it or of other paths.
type clientPath struct {
	path
	// endpoints are the relay's addresses to try.
	endpoints []netip.AddrPort
	dialer    dialer
	probation probation
	reach     reach
	// health is judged by the link manager.
	health *links.Path
}

// reach is what a path's handshakes have shown of the relay at its end.
type reach uint8

const (
	sameRelay reach = iota
	// unknownRelay does not have our association. It may be ours, restarted.
	unknownRelay
	// anotherRelay does not have it although ours still does.
	anotherRelay
)

// works reports that both ends have the path's keys, and that it answers.
func (p *clientPath) works() bool { return p.keys.heard != nil && !p.health.Failed() }

// owns reports whether the path's keys or open handshakes have that id.
func (p *clientPath) owns(id secure.KeyID) bool {
	return p.keys.find(id) != nil || p.probation.key != nil && p.probation.key.id == id || p.dialer.find(id) >= 0
}

// abandonHandshakes forgets the hellos under way, and what their answers have shown.
func (p *clientPath) abandonHandshakes() {
	p.dialer, p.probation, p.reach = dialer{}, probation{}, sameRelay
}

// redial starts the race among the endpoints afresh.
func (p *clientPath) redial(now time.Duration) {
	p.health.Hurry(now)
	p.dialer.schedule.Race(now)
	p.dialer.forced = true
}

func (p *clientPath) setEndpoints(now time.Duration, endpoints []netip.AddrPort) {
	var list []netip.AddrPort
	for _, e := range endpoints {
		if e = (AddrPair{Remote: e}).unmapped().Remote; e.IsValid() && !slices.Contains(list, e) {
			list = append(list, e)
		}
	}
	if slices.Equal(list, p.endpoints) {
		return
	}
	d := &p.dialer
	p.endpoints, d.delisted = list, len(list) > 0 && !slices.Contains(list, p.addrs.Remote)
	if d.delisted && !p.hasKeys() {
		p.addrs, d.delisted = AddrPair{Remote: list[0]}, false
	}
	if d.delisted || d.schedule.Running() || !p.hasKeys() {
		p.redial(now)
	}
}

// reading returns the transport's totals for a path that has a share of it.
func (p *clientPath) reading(now time.Duration) links.Reading {
	s := p.share.Stats(now)
	up, down := &s.Send, &s.Receive
	return links.Reading{
		Up:   links.Totals{Delivered: int64(up.Bytes-up.LostBytes) - s.InFlight, Lost: int64(up.LostBytes), Packets: int64(up.Packets), Backlogged: up.Backlogged},
		Down: links.Totals{Delivered: int64(down.Bytes), Lost: int64(down.LostBytes), Packets: int64(down.Packets), Backlogged: down.Backlogged},
		RTT:  s.RTT, MinRTT: s.MinRTT,
	}
}
