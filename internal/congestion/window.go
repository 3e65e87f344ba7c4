package congestion

import "time"

const (
	// initialWindow is RFC 6928's ten packets.
	initialWindow = 10
	// maxWindow covers 1 Gbit/s over a 600 ms round trip.
	maxWindow = 1 << 16
	// maxAcks bounds the work that one report can cause.
	maxAcks = 256
	// pacingSlack is how late a timer may fire without costing throughput:
	// an idle Go runtime sleeps in whole milliseconds.
	pacingSlack = 2 * time.Millisecond
)

// A packetWindow limits the data in flight, in packets of PacketBytes.
type packetWindow struct{ packets float64 }

// admits reports whether most of the datagram fits, so that the few bytes of
// feedback in flight do not cost a whole packet. However small the window, a
// sender with less than half a packet in flight may send.
func (w *packetWindow) admits(d Demand) bool {
	return float64(d.InFlight+int64(d.Bytes/2)) <= max(w.packets*PacketBytes, float64(PacketBytes+d.Bytes)/2)
}

// resize sets the window in answer to r. The papers' senders always have data;
// a tunnel may not, so a window that is not half used does not grow (RFC 7661).
func (w *packetWindow) resize(packets float64, r *Report) {
	if packets > w.packets && 2*float64(r.InFlight+r.Received+r.Lost) < w.packets*PacketBytes {
		return
	}
	w.packets = min(max(packets, 1), maxWindow)
}

// add changes the window by about perRTT packets in each round trip.
func (w *packetWindow) add(perRTT float64, r *Report) {
	w.resize(w.packets+perRTT*packetsIn(r.Received)/w.packets, r)
}

func packetsIn(bytes int64) float64 { return float64(bytes) / PacketBytes }

// acksIn returns how many acknowledgments a report of so many bytes stands for:
// the papers' receivers send one for each packet, ours one for each batch.
func acksIn(bytes int64) int64 { return min(max((bytes+PacketBytes/2)/PacketBytes, 1), maxAcks) }

// A spacer keeps datagrams apart in proportion to their size.
type spacer struct {
	// interval is the time that a packet of PacketBytes takes up. A change
	// applies at once, to the datagram that is already waiting.
	interval  time.Duration
	last      time.Duration
	lastBytes int
}

func (s *spacer) next() time.Duration {
	return s.last + s.interval*time.Duration(s.lastBytes)/PacketBytes
}

func (s *spacer) Sent(now time.Duration, bytes int) {
	if due := s.next(); due > now {
		// Only feedback leaves early. It adds to the wait, by a bounded amount.
		s.lastBytes = min(s.lastBytes+bytes, 2*PacketBytes)
	} else {
		s.last, s.lastBytes = max(due, now-pacingSlack), bytes
	}
}

// A pacedWindow is a Controller but for Feedback, which sets the window and the interval.
type pacedWindow struct {
	packetWindow
	spacer
}

func (p *pacedWindow) SendAt(_ time.Duration, d Demand) time.Duration {
	if !p.admits(d) {
		return Never
	}
	return p.next()
}

// samplesPerSpan thins out a history, to bound its memory at any rate.
const samplesPerSpan = 32

// recentLeast tracks the least sample of a sliding span of time.
type recentLeast struct {
	// rising holds the samples that may yet be the least, oldest first.
	rising []timedSample
}

type timedSample struct{ at, value time.Duration }

// add records a sample and returns the least of the last span.
func (l *recentLeast) add(now, value, span time.Duration) time.Duration {
	kept := l.rising[:0]
	for _, s := range l.rising {
		if now-s.at <= span && s.value < value {
			kept = append(kept, s)
		}
	}
	if len(kept) == 0 || now-kept[len(kept)-1].at > span/samplesPerSpan {
		kept = append(kept, timedSample{now, value})
	}
	l.rising = kept
	return kept[0].value
}
