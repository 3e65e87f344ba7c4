package tunnel

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/outside"
	"sprouttunnel/internal/session"
)

// A link is one of the host's links, and the path that it carries.
type link struct {
	hostnet.Link
	id session.PathID
}

// reachable returns the endpoints in the families that the link has.
func (l link) reachable(endpoints []netip.AddrPort) []netip.AddrPort {
	return slices.DeleteFunc(slices.Clone(endpoints), func(e netip.AddrPort) bool { return !l.Reaches(e.Addr()) })
}

// A linkTable gives links their paths.
type linkTable struct {
	// present are the links in use, the most preferred first.
	present []link
	// names holds the last link of each path.
	names [session.MaxPaths]string
	// withTCP keeps session.StreamPath from the links.
	withTCP bool
}

// assign lets a link keep its path, or get it back. A new link takes the path
// of one that has just gone, as the tunnel can then move without a handshake.
func (t *linkTable) assign(found []hostnet.Link) []link {
	var free []session.PathID
	for _, l := range t.present {
		free = append(free, l.id)
	}
	for _, unused := range []bool{true, false} {
		for id := range session.PathID(session.MaxPaths) {
			if (t.names[id] == "") == unused && !slices.Contains(free, id) {
				free = append(free, id)
			}
		}
	}
	free = slices.DeleteFunc(free, func(id session.PathID) bool {
		return t.withTCP && id == session.StreamPath || t.names[id] != "" && slices.ContainsFunc(found, func(l hostnet.Link) bool { return l.Name == t.names[id] })
	})
	links := make([]link, len(found))
	for i, l := range found {
		id := slices.Index(t.names[:], l.Name)
		if id < 0 || l.Name == "" {
			id, free = int(free[0]), free[1:]
			t.names[id] = cmp.Or(l.Name, t.names[id])
		}
		links[i] = link{l, session.PathID(id)}
	}
	return links
}

func (t *linkTable) find(id session.PathID) (link, bool) {
	i := slices.IndexFunc(t.present, func(l link) bool { return l.id == id })
	if i < 0 {
		return link{}, false
	}
	return t.present[i], true
}

func (es *endpointSelector) pathConfigs(endpoints []netip.AddrPort) (paths []session.PathConfig) {
	for _, l := range es.links.present {
		name := es.links.names[l.id]
		paths = append(paths, session.PathConfig{ID: l.id, Name: name, Endpoints: l.reachable(endpoints), Limit: es.limits().Of(name)})
	}
	return paths
}

// followLinks gives the session a path for each of the host's links, and reports
// whether any has changed. signalled says that the host has announced a change,
// which is all that is known of a link that its routes choose.
func (es *endpointSelector) followLinks(ctx context.Context, signalled bool) (changed bool) {
	addresses := make([]netip.Addr, len(es.endpoints))
	for i, e := range es.endpoints {
		addresses[i] = e.Addr().Unmap()
	}
	found, err := es.path.Links(addresses)
	if err != nil {
		es.note(zap.WarnLevel, "cannot list the host's links", zap.Error(err))
		for _, l := range es.links.present {
			found = append(found, l.Link)
		}
	}
	if meter := es.meter.Load(); meter != nil {
		meter.LinksChanged()
	}
	found = slices.DeleteFunc(found, func(l hostnet.Link) bool {
		return es.limits().Withholds(l.Name) || l.Index != 0 && len(link{Link: l}.reachable(es.endpoints)) == 0
	})
	before, next := es.links, es.links.assign(found)
	_ = es.withSession(ctx, func(lp *loop, s *session.Client) {
		es.links.present = slices.DeleteFunc(next, func(l link) bool {
			err := es.prepareCarrier(lp, l)
			if err != nil {
				lp.loopGroup.reportFailure("use a link", err)
			}
			return err != nil
		})
		s.SetPaths(lp.now, es.pathConfigs(es.endpoints)...)
		paths := s.Stats(lp.now).Paths
		for _, l := range es.links.present {
			old, stayed := before.find(l.id)
			relay := paths[l.id].Endpoint.Addr()
			moved := old.Name != l.Name || old.Way(relay) != l.Way(relay) || signalled && old.Index == 0 && l.Index == 0
			if stayed && moved {
				s.NetworkChanged(lp.now, l.id)
			}
			changed = changed || !stayed || moved
		}
	})
	es.linkless.Store(len(es.links.present) == 0)
	changed = changed || !slices.EqualFunc(before.present, es.links.present, func(a, b link) bool { return a.id == b.id })
	if changed && signalled && es.tcp != nil {
		es.tcp.Renew(nil)
	}
	return changed
}

// prepareCarrier runs on the loop.
func (es *endpointSelector) prepareCarrier(lp *loop, l link) error {
	if c := lp.carriers[session.MaxPaths+l.id]; c != nil {
		return errors.Join(outside.Steer(c.Fd(), l.Link), outside.Steer(lp.carriers[l.id].Fd(), l.Link))
	}
	return es.renewCarrier(lp, l)
}

// renewCarrier runs on the loop. It gives a path and its call lane new ports, and leaves the old one where it fails.
func (es *endpointSelector) renewCarrier(lp *loop, l link) error {
	for _, index := range []int{int(l.id), session.MaxPaths + int(l.id)} {
		socket, err := es.newSocket()
		if err != nil {
			return err
		}
		if err := outside.Steer(socket.Fd(), l.Link); err != nil {
			socket.Close()
			return err
		}
		lp.setCarrier(index, newUDPCarrier(socket, lp.reader))
	}
	return nil
}

// rebind moves a path to a new source port, in case a NAT holds a stale mapping for the old.
func (es *endpointSelector) rebind(ctx context.Context, id session.PathID) {
	if es.isTCP(id) {
		es.resetTCP()
	}
	l, ok := es.links.find(id)
	if !ok {
		return
	}
	var err error
	_ = es.withSession(ctx, func(lp *loop, s *session.Client) {
		err = es.renewCarrier(lp, l)
		s.Probe(lp.now, id)
	})
	if err != nil {
		es.note(zap.WarnLevel, "cannot change the source port", zap.Error(err))
	}
}

// resume starts every path afresh after a suspend.
func (es *endpointSelector) resume(ctx context.Context) {
	for _, l := range es.links.present {
		es.rebind(ctx, l.id)
	}
	_ = es.withSession(ctx, func(lp *loop, s *session.Client) { s.Resume(lp.now) })
}
