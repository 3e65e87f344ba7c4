// Package flowmeter counts a client's conversations in both directions, and
// tells which of them are calls.
//
// The fair queue sees only what leaves, where a download is a trickle of
// acknowledgements that looks much like a voice. A Meter only observes: nothing
// that it concludes changes how a packet is treated.
//
// A Meter has a fixed size, never allocates for a packet, reads no clock and is
// not safe for concurrent use.
package flowmeter

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/packet"
)

const (
	// A conversation takes one of the ways of its set, in place of the quietest.
	sets, ways = 64, 4

	tcp, udp = 6, 17
)

// The indexes of a conversation's two directions.
const sent, received = 0, 1

// A Meter follows the busiest conversations. The zero value is ready.
type Meter struct {
	table [sets][ways]conversation
	last  *conversation
}

type conversation struct {
	// key is the flow in the direction that leaves.
	key   packet.Flow
	bytes [2]uint64
	// current covers the clock's second number second, and previous the one before.
	second            int64
	current, previous [2]window
	call              callState
}

// Sent counts packets that leave. They must belong to one flow, as the segments of one read do.
func (m *Meter) Sent(now time.Duration, packets [][]byte) {
	c := m.find(now, packet.Classify(packets[0]))
	c.call.background = packet.IsLowerEffort(packets[0])
	for _, p := range packets {
		c.add(now, sent, len(p))
	}
}

// Received counts a packet that arrives.
func (m *Meter) Received(now time.Duration, p []byte) {
	m.find(now, packet.Classify(p).Reverse()).add(now, received, len(p))
}

func (m *Meter) find(now time.Duration, key packet.Flow) *conversation {
	if key.Protocol != tcp && key.Protocol != udp {
		key.SourcePort, key.DestinationPort = 0, 0 // These differ between the directions.
	}
	if m.last == nil || m.last.key != key {
		m.last = m.place(now, key)
	}
	m.last.advance(now)
	return m.last
}

func (m *Meter) place(now time.Duration, key packet.Flow) *conversation {
	set := &m.table[key.Slot(sets)]
	for i := range set {
		if set[i].key == key {
			return &set[i]
		}
	}
	quietest := &set[0]
	for i := range set {
		if set[i].advance(now); set[i].claim() < quietest.claim() {
			quietest = &set[i]
		}
	}
	*quietest = conversation{key: key, second: int64(now / time.Second)}
	return quietest
}

// claim ranks the conversations of a set: calls, then those with the most recent traffic.
func (c *conversation) claim() uint64 {
	claim := c.current[sent].bytes + c.current[received].bytes + c.previous[sent].bytes + c.previous[received].bytes
	if c.call.steady > 0 || c.call.marked {
		claim += 1 << 62
	}
	return claim
}

func (c *conversation) add(now time.Duration, direction, size int) {
	c.bytes[direction] += uint64(size)
	c.current[direction].add(now, size)
}

// advance closes the seconds that have ended.
func (c *conversation) advance(now time.Duration) {
	passed := int64(now/time.Second) - c.second
	if passed <= 0 {
		return
	}
	c.call.observe(c.key, &c.current)
	c.second, c.previous, c.current = c.second+passed, c.current, [2]window{}
	if passed > 1 {
		c.call.pause(passed - 1)
		c.previous = [2]window{}
	}
}

// A Conversation is a flow and its replies.
type Conversation struct {
	Protocol      uint8
	Local, Remote netip.AddrPort
	// SendRate and ReceiveRate are the bytes of the last whole second.
	SendRate, ReceiveRate    uint64
	SentBytes, ReceivedBytes uint64
	// CallAge is how long this has been a call, or zero if it is not one now.
	CallAge time.Duration
}

// Busiest returns up to n of the conversations of the last whole second: calls, and then the fastest.
func (m *Meter) Busiest(now time.Duration, n int) (list []Conversation) {
	for i := range sets * ways {
		c := &m.table[i/ways][i%ways]
		c.advance(now)
		out, in := c.previous[sent], c.previous[received]
		if out.packets+in.packets == 0 {
			continue
		}
		found := Conversation{Protocol: c.key.Protocol, SendRate: out.bytes, ReceiveRate: in.bytes, SentBytes: c.bytes[sent], ReceivedBytes: c.bytes[received]}
		found.Local, found.Remote = c.key.Endpoints()
		if c.call.marked && out.packets+in.packets >= minCallPackets {
			found.CallAge = time.Duration(c.call.age) * time.Second
		}
		list = append(list, found)
	}
	slices.SortStableFunc(list, func(a, b Conversation) int {
		return cmp.Or(cmp.Compare(min(b.CallAge, 1), min(a.CallAge, 1)), cmp.Compare(b.SendRate+b.ReceiveRate, a.SendRate+a.ReceiveRate))
	})
	return list[:min(n, len(list))]
}
