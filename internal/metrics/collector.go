package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"sprouttunnel/internal/status"
)

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc("sprouttunnel_"+name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) metric {
	return metric{gauge(name, help, labels...).desc, prometheus.CounterValue}
}

// A collector turns a snapshot into metrics. Endpoints and flows stay out: they
// are private, any local user can scrape, and they would make endless series.
type collector func() status.Snapshot

// Describe sends nothing, so that registering takes no snapshot.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect takes one snapshot.
func (c collector) Collect(out chan<- prometheus.Metric) {
	var (
		info   = gauge("info", "Always 1; the labels describe the daemon.", "release", "role", "interface")
		uptime = gauge("uptime_seconds", "Time since the daemon started.")
		drops  = counter("drops_total", "Dropped packets that belong to no peer.", "reason")

		dataUsed = gauge("data_used_bytes", "Data that a plan's links have used this month.", "plan")
		dataCap  = gauge("data_cap_bytes", "A plan's monthly cap.", "plan")

		connected = gauge("peer_connected", "1 while the peer is connected.", "peer")
		peerDrops = counter("peer_drops_total", "The peer's dropped packets.", "peer", "reason")
		repairs   = counter("peer_repair_packets_total", "Packets that repair resent, copied, abandoned or discarded.", "peer", "action")
		handshake = gauge("peer_handshake_age_seconds", "Time since the last handshake.", "peer")
		roundTrip = gauge("peer_rtt_seconds", "Round-trip time.", "peer")
		pathMTU   = gauge("peer_path_mtu_bytes", "Largest outer packet known to reach the peer.", "peer")
		queued    = gauge("peer_queued_bytes", "Bytes waiting here to be sent.", "peer")

		forecast = gauge("peer_forecast_bytes_per_second", "Forecast rate of the link.", "peer", "direction")
		actual   = gauge("peer_actual_bytes_per_second", "Recent rate of traffic.", "peer", "direction")
		delay    = gauge("peer_queue_delay_seconds", "Delay in the network's queue.", "peer", "direction")
		loss     = gauge("peer_loss_ratio", "Share of recent traffic that the network lost.", "peer", "direction")
		bytes    = counter("peer_bytes_total", "Data used, outer headers included.", "peer", "direction")
		packets  = counter("peer_packets_total", "Packets carried.", "peer", "direction")

		pathState     = gauge("path_state", "Always 1; the label gives the path's state.", "peer", "path", "state")
		pathRoundTrip = gauge("path_rtt_seconds", "The path's round-trip time.", "peer", "path")
		pathForecast  = gauge("path_forecast_bytes_per_second", "Forecast rate of the path.", "peer", "path", "direction")
		pathActual    = gauge("path_actual_bytes_per_second", "Recent rate of traffic on the path.", "peer", "path", "direction")
		pathDelay     = gauge("path_queue_delay_seconds", "Delay in the path's queue.", "peer", "path", "direction")
		pathLoss      = gauge("path_loss_ratio", "Share of recent traffic that the path lost.", "peer", "path", "direction")
		pathBytes     = counter("path_bytes_total", "Data used on the path, outer headers included.", "peer", "path", "direction")
	)
	emit := func(m metric, value float64, labels ...string) {
		sample, err := prometheus.NewConstMetric(m.desc, m.kind, value, labels...)
		if err != nil {
			sample = prometheus.NewInvalidMetric(m.desc, err)
		}
		out <- sample
	}

	s := c()
	emit(info, 1, s.Release, s.Role, s.Interface)
	emit(uptime, s.UptimeSeconds)
	for reason, n := range s.Drops {
		emit(drops, float64(n), reason)
	}
	for _, plan := range s.DataPlans {
		label := strings.ToValidUTF8(plan.Name, "?")
		if emit(dataUsed, float64(plan.UsedBytes), label); plan.CapBytes > 0 {
			emit(dataCap, float64(plan.CapBytes), label)
		}
	}
	for _, p := range s.Peers {
		up := 0.0
		if p.State == status.StateConnected {
			up = 1
		}
		emit(connected, up, p.Name)
		for reason, n := range p.Drops {
			emit(peerDrops, float64(n), p.Name, reason)
		}
		if p.HandshakeAgeSeconds == nil {
			continue
		}
		emit(handshake, *p.HandshakeAgeSeconds, p.Name)
		emit(roundTrip, p.RTTSeconds, p.Name)
		emit(pathMTU, float64(p.PathMTU), p.Name)
		emit(queued, float64(p.QueuedBytes), p.Name)
		emit(repairs, float64(p.Repair.Resent), p.Name, "resent")
		emit(repairs, float64(p.Repair.Copied), p.Name, "copied")
		emit(repairs, float64(p.Repair.Abandoned), p.Name, "abandoned")
		emit(repairs, float64(p.Repair.Discarded), p.Name, "discarded")
		for name, d := range map[string]status.Direction{"send": p.Send, "receive": p.Receive} {
			emit(forecast, d.ForecastBitsPerSecond/8, p.Name, name)
			emit(actual, d.ActualBitsPerSecond/8, p.Name, name)
			emit(delay, d.QueueDelaySeconds, p.Name, name)
			emit(loss, d.Loss, p.Name, name)
			emit(bytes, float64(d.Bytes), p.Name, name)
			emit(packets, float64(d.Packets), p.Name, name)
		}
		for _, path := range p.Paths {
			label := strings.ToValidUTF8(path.Name, "?") // An interface's name may be any bytes.
			emit(pathState, 1, p.Name, label, path.State)
			emit(pathRoundTrip, path.RTTSeconds, p.Name, label)
			for name, d := range map[string]status.Direction{"send": path.Send, "receive": path.Receive} {
				emit(pathForecast, d.ForecastBitsPerSecond/8, p.Name, label, name)
				emit(pathActual, d.ActualBitsPerSecond/8, p.Name, label, name)
				emit(pathDelay, d.QueueDelaySeconds, p.Name, label, name)
				emit(pathLoss, d.Loss, p.Name, label, name)
				emit(pathBytes, float64(d.Bytes), p.Name, label, name)
			}
		}
	}
}
