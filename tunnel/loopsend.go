package tunnel

import (
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/session"
)

// touch has a peer served in this pass.
func (l *loop) touch(p *peer) {
	if t := &p.timers[l.index]; !t.pending {
		t.pending = true
		l.pending = append(l.pending, t)
	}
}

func (l *loop) serveAll() {
	touched := l.pending
	l.pending = l.spare[:0]
	for i, t := range touched {
		t.pending, touched[i] = false, nil
		l.serve(t, true)
	}
	l.spare = touched

	// The time is fixed first, so that a busy peer cannot keep the loop here.
	for now := clockNow(); ; {
		t := l.schedule.takeDue(now)
		if t == nil {
			return
		}
		l.serve(t, false)
	}
}

// serve sends what a session may send now, and sets its timer. It holds the
// lock while it sends, so that two loops cannot reorder one peer's datagrams.
func (l *loop) serve(t *timer, touched bool) {
	p := t.peer
	p.mu.Lock()
	defer p.mu.Unlock()
	if !touched && p.servedBy != l {
		return // another loop has taken the deadline over
	}
	p.servedBy, l.now = l, clockNow()
	deadline := congestion.Never
	if l.send(p.session) {
		deadline = max(p.session.Deadline(), l.now+1)
	} else {
		l.touch(p)
	}
	l.schedule.set(t, deadline)
	for e, ok := p.session.NextEvent(); ok; e, ok = p.session.NextEvent() {
		l.loopGroup.reportEvent(event{e, p})
	}
}

// send reports whether the session ran out of datagrams before its quota.
func (l *loop) send(s session.Session) (finished bool) {
	for range sendQuota {
		n, to := s.Poll(l.now, l.datagram[:])
		if finished = n == 0; finished {
			break
		}
		l.moved++
		c := l.carriers[l.router.carrierFor(to)]
		if c.Write(l.datagram[:n], to.AddrPair); c.Full() {
			l.flush(c)
			l.now = clockNow()
		}
	}
	for _, c := range l.carriers {
		if c != nil {
			l.flush(c)
		}
	}
	return finished
}

func (l *loop) flush(c carrier) {
	if refused, err := c.Flush(); err != nil {
		l.drops.add(dropSendFailed, refused)
		l.loopGroup.reportFailure("send", err)
	}
}
