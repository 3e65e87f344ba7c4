package sim

import (
	"time"

	"sprouttunnel/internal/ring"
)

// A pipe delays packets and does nothing else to them.
type pipe struct {
	parcels ring.Queue[parcel]
	spare   [][]byte
}

type parcel struct {
	due  time.Duration
	data []byte
}

// send keeps a copy of data until due.
func (p *pipe) send(due time.Duration, data []byte) {
	var buf []byte
	if last := len(p.spare) - 1; last >= 0 {
		buf, p.spare = p.spare[last], p.spare[:last]
	}
	p.parcels.Push(parcel{due, append(buf[:0], data...)})
	for i := p.parcels.Len() - 1; i > 0 && p.parcels.At(i-1).due > due; i-- {
		*p.parcels.At(i - 1), *p.parcels.At(i) = *p.parcels.At(i), *p.parcels.At(i - 1)
	}
}

func (p *pipe) deadline() time.Duration {
	if p.parcels.Len() == 0 {
		return never
	}
	return p.parcels.At(0).due
}

func (p *pipe) drain(now time.Duration, deliver func([]byte)) {
	for p.deadline() <= now {
		data := p.parcels.Pop().data
		deliver(data)
		p.spare = append(p.spare, data)
	}
}
