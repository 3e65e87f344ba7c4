package transport

import "time"

// A backlogClock adds up the time for which a sender has had more to send. Both
// ends can keep one: such a sender announces its next datagram within a heartbeat.
type backlogClock struct {
	total, lastAt time.Duration
	running       bool
}

// note takes the pause that a datagram announces.
func (c *backlogClock) note(now, timeToNext time.Duration) {
	if c.running {
		c.total += max(now-c.lastAt, 0)
	}
	c.lastAt, c.running = now, timeToNext < heartbeatInterval*3/2
}
