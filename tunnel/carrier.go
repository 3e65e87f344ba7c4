package tunnel

import (
	"errors"

	"sprouttunnel/internal/session"
	"sprouttunnel/internal/udp"
)

// A carrier moves sealed datagrams for one of a client's paths, or for all that
// reach one of a relay's loops. It never blocks, and belongs to its loop.
type carrier interface {
	// Fd is readable when Read has work.
	Fd() int
	// Read returns datagrams that are valid until the next Read of any of the
	// loop's carriers, and how many were lost for want of room.
	Read() (batch []udp.Datagram, overflowed uint32, err error)
	// Write copies a datagram. After Full, Flush must come first.
	Write(datagram []byte, to session.AddrPair)
	Full() bool
	Flush() (refused int, err error)
	Close()
}

type udpCarrier struct {
	*udp.Socket
	reader *udp.Reader
	writer *udp.Writer
}

// newUDPCarrier takes over the socket. A loop's carriers may share a reader.
func newUDPCarrier(s *udp.Socket, r *udp.Reader) *udpCarrier {
	return &udpCarrier{s, r, udp.NewWriter()}
}

func (c *udpCarrier) Read() ([]udp.Datagram, uint32, error) { return c.reader.Read(c.Socket) }

func (c *udpCarrier) Write(datagram []byte, to session.AddrPair) {
	c.writer.CommitMarked(copy(c.writer.Buffer(), datagram), to.Remote, to.Local, to.ECN)
}

func (c *udpCarrier) Full() bool { return c.writer.Full() }

var errOffload = errors.New("the network's driver refused UDP segmentation offload, so datagrams now leave one by one")

func (c *udpCarrier) Flush() (refused int, err error) {
	offloading := c.Offloading()
	if refused, err = c.writer.Flush(c.Socket); offloading && !c.Offloading() {
		err = errOffload
	}
	return refused, err
}
