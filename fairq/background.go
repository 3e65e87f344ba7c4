package fairq

import (
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// Beside bulk flows, the background gets a byte for each backgroundRatio of theirs. That keeps its connections alive.
	backgroundRatio = 32
	// backgroundFloor is what it keeps of a full queue, or it could not use that share.
	backgroundFloor = 3 * MaxPacket
	// backgroundMemory is how long a flow stays there after the last lower-effort packet in either direction.
	backgroundMemory = 10 * time.Second
)

// background holds the flows that have the lower-effort DSCP (RFC 8622), or answer one that has.
type background struct {
	waiting flowList
	// bytes wait in its flows, and owed is what bulk flows have earned it.
	bytes, owed int
}

// isDue reports that it goes before bulk flows.
func (b *background) isDue() bool { return b.owed >= backgroundRatio*quantum }

// account takes each packet that is served.
func (b *background) account(f *flow, bytes int) {
	if f.inBackground {
		b.owed = max(b.owed-backgroundRatio*bytes, 0)
	} else if b.bytes > 0 && !b.isDue() {
		b.owed += bytes
	}
}

// victim returns a long one of its flows, or nil if it has no more than its floor.
func (b *background) victim() (victim *flow) {
	if b.bytes <= backgroundFloor {
		return nil
	}
	victim = b.waiting.first
	for f, seen := victim, 0; f != nil && seen < maxPassedOver; f, seen = f.next, seen+1 {
		if f.bytes > victim.bytes {
			victim = f
		}
	}
	return victim
}

// Received takes a packet that came the other way. If it has the lower-effort DSCP, its replies go in the background.
func (q *Queue) Received(now time.Duration, p []byte) {
	if !packet.IsLowerEffort(p) {
		return
	}
	f := q.flowFor(packet.Classify(p).Reverse())
	if f.noteLowerEffort(now); f.list == nil {
		q.idle.take(f)
	}
}

// noteLowerEffort spares the queue that flows share when the table is full.
func (f *flow) noteLowerEffort(now time.Duration) {
	if f.key != (packet.Flow{}) {
		f.lowerEffortAt, f.lowerEffort = now, true
	}
}

// sortOut moves a flow that is about to take p into the background, or out of it.
func (q *Queue) sortOut(now time.Duration, f *flow, p []byte) {
	if packet.IsLowerEffort(p) {
		f.noteLowerEffort(now)
	}
	wanted := f.lowerEffort && now-f.lowerEffortAt < backgroundMemory
	if wanted == f.inBackground {
		return
	}
	q.move(f, bulk)
	if f.inBackground = wanted; wanted {
		q.background.bytes += f.bytes
	} else {
		q.background.bytes -= f.bytes
	}
	if f.head != nil {
		q.listFor(f).take(f)
	}
}
