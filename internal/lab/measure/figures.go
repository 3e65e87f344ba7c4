package measure

import (
	"math"
	"time"

	"sprouttunnel/internal/lab/trace"
)

// Figures are the results for one direction. Those of a load that did not run are 0.
type Figures struct {
	CapacityMbps float64 `json:"capacity_mbps"`

	// The wire figures are taken at the link, headers included, as in the Sprout paper.
	WireMbps  float64 `json:"wire_mbps"`
	WireBytes int64   `json:"wire_bytes"`
	WireP95Ms float64 `json:"wire_p95_ms"`
	// OmniscientP95Ms is the least signal delay that the trace allows, and
	// SelfInflictedMs is how far WireP95Ms exceeds it.
	OmniscientP95Ms float64 `json:"omniscient_p95_ms"`
	SelfInflictedMs float64 `json:"self_inflicted_ms"`
	// Utilization is WireMbps over CapacityMbps.
	Utilization float64 `json:"utilization"`
	// Power is WireMbps over the seconds by which WireP95Ms exceeds the propagation delay.
	Power float64 `json:"power"`

	// BulkMbps is the payload of downloads, uploads and floods; CrossMbps that of rivals outside the tunnel.
	BulkMbps   float64 `json:"bulk_mbps"`
	CrossMbps  float64 `json:"cross_mbps"`
	PageP50Ms  float64 `json:"page_p50_ms"`
	FetchP50Ms float64 `json:"fetch_p50_ms"`
	SiteP50Ms  float64 `json:"site_p50_ms,omitempty"`
	// BulkRTTP50Ms is the round trip that the senders of downloads and uploads see.
	BulkRTTP50Ms float64 `json:"bulk_rtt_p50_ms"`

	CallMbps        float64 `json:"call_mbps"`
	CallP95Ms       float64 `json:"call_p95_ms"`
	CallWorstMs     float64 `json:"call_worst_ms"`
	CallPacketP50Ms float64 `json:"call_packet_p50_ms"`
	CallInTime      float64 `json:"call_in_time"`

	// CallLost is the share of the call's packets that had not come when the run ended.
	CallLost float64 `json:"call_lost,omitempty"`

	// PictureMbps is the rate that an adaptive call's encoder is given, PictureP95Ms the
	// age of the picture shown, and Frozen the share of the time spent in gaps of over 200 ms.
	PictureMbps  float64 `json:"picture_mbps,omitempty"`
	PictureP95Ms float64 `json:"picture_p95_ms,omitempty"`
	Frozen       float64 `json:"frozen,omitempty"`

	Series *Series `json:"series,omitempty"`
}

// A Series follows one direction from time 0, warm-up included. A rate is the
// mean over a step, and a delay is the worst signal delay in it.
type Series struct {
	StepMs       float64   `json:"step_ms"`
	CapacityMbps []float64 `json:"capacity_mbps"`
	// ForecastMbps is filled in by whoever can see the sender.
	ForecastMbps []float64 `json:"forecast_mbps,omitempty"`
	WireMbps     []float64 `json:"wire_mbps,omitempty"`
	BulkMbps     []float64 `json:"bulk_mbps,omitempty"`
	CrossMbps    []float64 `json:"cross_mbps,omitempty"`
	PictureMbps  []float64 `json:"picture_mbps,omitempty"`
	WireDelayMs  []float64 `json:"wire_delay_ms,omitempty"`
	CallDelayMs  []float64 `json:"call_delay_ms,omitempty"`
}

// A Direction holds a meter for each kind of traffic that goes one way. Each
// meter may belong to a different goroutine until Figures is called.
type Direction struct {
	// Wire takes Arrived for each packet that leaves the link; Call takes Sent
	// and Arrived; Pages and Fetches take Arrived for each whole object; Bulk and
	// Cross take Count; BulkRTT and Sites take Delay; Picture takes Count for what the
	// encoder may spend, and Arrived for each frame shown.
	Wire, Call, Pages, Fetches, Sites, Bulk, Cross, BulkRTT, Picture *Meter

	window Window
	step   time.Duration
}

// NewDirection returns fresh meters. With a step above 0, Figures has a Series.
func NewDirection(w Window, step time.Duration) *Direction {
	return &Direction{
		Wire: NewMeter(w, step), Call: NewMeter(w, step), Pages: NewMeter(w, 0), Fetches: NewMeter(w, 0),
		Bulk: NewMeter(w, step), Cross: NewMeter(w, step), BulkRTT: NewMeter(w, 0),
		Sites: NewMeter(w, 0), Picture: NewMeter(w, step), window: w, step: step,
	}
}

// Figures sums up a finished run over a link of the given trace and propagation delay.
func (d *Direction) Figures(t *trace.Trace, delay time.Duration) Figures {
	best := Omniscient(t, delay, d.window, d.step)
	f := Figures{
		CapacityMbps:    round(best.Mbps()),
		OmniscientP95Ms: Millis(best.SignalDelay(0.95)),
		BulkMbps:        round(d.Bulk.Mbps()),
		CrossMbps:       round(d.Cross.Mbps()),
		PageP50Ms:       Millis(d.Pages.PacketDelay(0.5)),
		FetchP50Ms:      Millis(d.Fetches.PacketDelay(0.5)),
		SiteP50Ms:       Millis(d.Sites.PacketDelay(0.5)),
		BulkRTTP50Ms:    Millis(d.BulkRTT.PacketDelay(0.5)),
	}
	if d.Wire.Used() {
		p95 := d.Wire.SignalDelay(0.95)
		f.WireMbps, f.WireBytes, f.WireP95Ms = round(d.Wire.Mbps()), d.Wire.Bytes(), Millis(p95)
		f.SelfInflictedMs = Millis(max(0, p95-best.SignalDelay(0.95)))
		f.Utilization = round(float64(d.Wire.Bytes()) / float64(max(1, best.Bytes())))
		f.Power = round(d.Wire.Mbps() / max(p95-delay, sampleEvery).Seconds())
	}
	if d.Call.Used() {
		f.CallMbps, f.CallInTime = round(d.Call.Mbps()), round(d.Call.InTimeShare())
		f.CallP95Ms, f.CallWorstMs = Millis(d.Call.SignalDelay(0.95)), Millis(d.Call.SignalDelay(1))
		f.CallPacketP50Ms, f.CallLost = Millis(d.Call.PacketDelay(0.5)), round(d.Call.LostShare())
	}
	if d.Picture.Used() {
		f.PictureMbps, f.PictureP95Ms, f.Frozen = round(d.Picture.Mbps()), Millis(d.Picture.SignalDelay(0.95)), round(d.Picture.FrozenShare())
	}
	if d.step > 0 {
		f.Series = &Series{
			StepMs: Millis(d.step), CapacityMbps: best.MbpsSeries(),
			WireMbps: d.Wire.MbpsSeries(), BulkMbps: d.Bulk.MbpsSeries(), CrossMbps: d.Cross.MbpsSeries(),
			WireDelayMs: d.Wire.DelaySeries(), CallDelayMs: d.Call.DelaySeries(), PictureMbps: d.Picture.MbpsSeries(),
		}
	}
	return f
}

// Omniscient measures a sender that meets every opportunity and never queues.
func Omniscient(t *trace.Trace, delay time.Duration, w Window, step time.Duration) *Meter {
	m := NewMeter(w, step)
	m.used = true
	for i := int64(0); ; i++ {
		at := t.At(i)
		if at >= w.To {
			return m
		}
		m.Arrived(at-delay, at, trace.OpportunityBytes)
	}
}

// Millis returns d in milliseconds, to one decimal place.
func Millis(d time.Duration) float64 { return math.Round(d.Seconds()*1e4) / 10 }

func round(x float64) float64 { return math.Round(x*1000) / 1000 }
