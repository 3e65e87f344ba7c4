package tunnel

import (
	"cmp"
	"fmt"
	"strconv"

	"go.uber.org/zap"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/transport"
	"sprouttunnel/internal/tundev"
)

// shownFlows is how many of a peer's flows a snapshot lists.
const shownFlows = 5

var peerStates = map[session.State]string{
	session.Disconnected: status.StateWaiting,
	session.Connecting:   status.StateConnecting,
	session.Silent:       status.StateConnecting,
	session.Connected:    status.StateConnected,
}

var protocolNames = map[uint8]string{
	6: "tcp", 17: "udp", 1: "icmp", 58: "icmpv6",
	50: "esp", 47: "gre", 132: "sctp",
}

func (t *Tunnel) snapshot() status.Snapshot {
	c := t.config.Load()
	s := status.Snapshot{
		Release: t.release, Interface: c.Interface, PublicKey: c.PrivateKey.Public().String(), Addresses: texts(c.Addresses),
		UptimeSeconds: (clockNow() - t.started).Seconds(),
		Drops:         map[string]uint64{"interface_overflow": tundev.Overflows(c.Interface)},
		Peers:         []status.Peer{},
	}
	t.loopGroup.addDrops(s.Drops)
	t.role.describe(&s)
	if faults := t.loopGroup.startFaults.Load(); faults != nil {
		s.Degraded = append(s.Degraded, *faults...)
	}
	return s
}

func (p *peer) status() status.Peer {
	p.mu.Lock()
	now := clockNow()
	c, stats, flows := p.config, p.session.Stats(now), p.session.Flows(now, shownFlows)
	p.mu.Unlock()

	link := stats.Transport
	s := status.Peer{
		Name: c.Name, PublicKey: c.PublicKey.String(), Addresses: texts(c.Addresses), State: peerStates[stats.State],
		RTTSeconds: link.RTT.Seconds(), PathMTU: link.PathMTU, QueuedBytes: link.QueuedBytes,
		Send: direction(link.Send, stats.SentBytes), Receive: direction(link.Receive, stats.ReceivedBytes),
		Drops: peerDrops(stats), Repair: status.Repair(link.Repair), Flows: make([]status.Flow, 0, len(flows)),
	}
	s.Paths, s.MultipathFallback = paths(stats), stats.Fallback
	s.Multipath = stats.Mode
	if m := stats.LastMove; m.Cause != "" {
		s.LastMove = &status.Move{AgeSeconds: (now - m.At).Seconds(), From: m.From, To: m.To, Cause: string(m.Cause), Reason: m.Reason()}
	}
	if stats.Refused != nil {
		s.Refusal = stats.Refused.Error()
	}
	if stats.Endpoint.IsValid() {
		s.Endpoint = stats.Endpoint.String()
	}
	if stats.State != session.Disconnected {
		s.Controller, s.Profile = cmp.Or(stats.Settings.Controller, congestion.Default), stats.Settings.Profile
	}
	if stats.Handshakes > 0 {
		s.HandshakeAgeSeconds = new((now - stats.LastHandshake).Seconds())
	}
	if s.State == status.StateWaiting {
		s.Reason = whyWaiting(s)
	}
	for _, f := range flows {
		s.Flows = append(s.Flows, status.Flow{
			Protocol: cmp.Or(protocolNames[f.Protocol], strconv.Itoa(int(f.Protocol))),
			Source:   f.Source.String(), Destination: f.Destination.String(), Bytes: f.Sent, QueuedBytes: f.Queued,
			RealTime: f.RealTime,
		})
	}
	return s
}

// runWithout reports a part that failed to start, and that only a restart tries again.
func (lg *loopGroup) runWithout(f status.Fault) {
	lg.log.Warn("running degraded", zap.String("step", f.Step), zap.String("error", f.Error))
	faults := []status.Fault{f}
	if earlier := lg.startFaults.Load(); earlier != nil {
		faults = append(faults, *earlier...)
	}
	lg.startFaults.Store(&faults)
}

func paths(stats session.Stats) (list []status.Path) {
	for id, p := range stats.Paths {
		if p.State == session.PathAbsent {
			continue
		}
		path := status.Path{
			Name: cmp.Or(p.Name, strconv.Itoa(id)), State: p.State.String(), RTTSeconds: p.Transport.RTT.Seconds(), PathMTU: p.Transport.PathMTU,
			Send: direction(p.Transport.Send, p.SentBytes), Receive: direction(p.Transport.Receive, p.ReceivedBytes),
			MinRTTSeconds:    p.Transport.MinRTT.Seconds(),
			KeepaliveSeconds: p.Keepalive.Seconds(), KeepaliveShortened: p.KeepaliveShortened,
		}
		if p.Endpoint.IsValid() {
			path.Endpoint = p.Endpoint.String()
		}
		list = append(list, path)
	}
	return list
}

func degraded(faults []hostnet.Fault) (list []status.Fault) {
	for _, f := range faults {
		list = append(list, status.Fault(f))
	}
	return list
}

func direction(d transport.Direction, bytesUsed uint64) status.Direction {
	return status.Direction{
		ForecastBitsPerSecond: 8 * d.Forecast, ActualBitsPerSecond: 8 * d.Rate,
		QueueDelaySeconds: d.QueueDelay.Seconds(), Loss: d.Loss, Bytes: bytesUsed, Packets: d.Packets, Competing: d.Competing,
		LostBytes: d.LostBytes, PeakQueueDelaySeconds: d.PeakQueueDelay.Seconds(), Queue: d.Queue.String(),
	}
}

func peerDrops(stats session.Stats) map[string]uint64 {
	outer, inner := stats.Drops, stats.Transport.Drops
	return map[string]uint64{
		"malformed":      outer.Malformed + inner.Malformed,
		"unknown_key":    outer.UnknownKey,
		"forged":         outer.Forged,
		"replayed":       outer.Replayed,
		"spoofed_source": outer.Spoofed,
		"no_session":     outer.NoSession,
		"queue_limit":    inner.QueueLimit,
		"queue_memory":   inner.QueueMemory,
		"expired":        inner.Expired,
		"invalid_packet": inner.Invalid,
		"lost_fragment":  inner.Incomplete,
		"ack_thinned":    inner.Thinned,
	}
}

func texts[T fmt.Stringer](values []T) []string {
	all := make([]string, len(values))
	for i, v := range values {
		all[i] = v.String()
	}
	return all
}
