package speedtest

import (
	"net/netip"
	"time"

	"sprouttunnel/internal/session"
)

// What a relay allows each client.
const (
	maxLength, maxLimit = 10 * time.Second, 15 * time.Second
	// maxVisit is how long it answers after a handshake.
	maxVisit = time.Minute
	// hourlyBytes bounds the transfers that it sends. It is enough for one test of MaxBytes.
	hourlyBytes = 2_000_000_000
)

// A relay is the relay's end of one client's tests, one at a time. It follows
// the client's orders, and sends nothing until it has heard one.
type relay struct {
	end
	inside netip.AddrPort
	epoch  time.Duration
	// sent is the bytes of the transfers in the hour that ends at hourEnd, on the session's clock.
	sent    int64
	hourEnd time.Duration
}

// newRelay serves a client's test lanes. inside is where the relay listens inside the tunnel.
func newRelay(inside netip.AddrPort) session.Service {
	r := &relay{inside: inside}
	r.reset()
	return r
}

func (r *relay) Open(now time.Duration, lane session.Lane, overhead int) session.Conn {
	if r.overhead = overhead; lane == session.LaneTestCall {
		r.epoch = now
	}
	return conn{r, lane, &r.epoch, &r.overhead}
}

func (r *relay) reset() {
	r.end = end{sends: down, overhead: r.overhead, frameAt: never, own: frame{Address: r.inside.Addr().As16(), Port: r.inside.Port()}}
}

func (r *relay) closed(lane session.Lane) {
	if lane == session.LaneTestCall {
		r.reset()
	}
}

func (r *relay) receiveFrame(now time.Duration, f *frame) {
	if !r.isNews(f) || r.peer.Leaving {
		return
	}
	if f.Leaving || now > maxVisit {
		r.reset()
		r.peer.Leaving = true
		return
	}
	if o := f.Order; o.Phase > r.own.Order.Phase {
		o.Length, o.Limit = min(o.Length, maxLength), min(o.Limit, maxLimit)
		r.begin(now, o)
		if r.epoch+now >= r.hourEnd || r.sent == 0 {
			r.sent, r.hourEnd = 0, r.epoch+now+time.Hour
		}
		if granted := &r.own.Order; o.Load == down && r.sent+int64(granted.Packets)*int64(granted.PacketSize) > hourlyBytes {
			granted.Packets, r.own.Refused = 0, true
		}
	}
	if r.frameAt == never {
		r.frameAt = now
	}
	r.hear(now, f)
}

func (r *relay) poll(now time.Duration, lane session.Lane, buf []byte) int {
	n := r.end.poll(now, lane, buf)
	if n > 0 && buf[0] == kindSegment {
		r.sent += int64(n + r.overhead)
	}
	return n
}
