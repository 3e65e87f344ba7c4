package speedtest

import (
	"context"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/session"
	"sprouttunnel/internal/udp"
)

// drive runs a visit to its end, with a socket for each lane so that queues on the way see two flows.
// A datagram that cannot be sent or read counts as lost.
func drive(ctx context.Context, v *visit, start time.Time, listen func() (*udp.Socket, error), stepped func(now time.Duration)) error {
	var sockets []*udp.Socket
	var waiting []unix.PollFd
	for range v.sessions {
		socket, err := listen()
		if err != nil {
			return err
		}
		defer socket.Close()
		sockets, waiting = append(sockets, socket), append(waiting, unix.PollFd{Fd: int32(socket.Fd()), Events: unix.POLLIN})
	}
	reader, writer := udp.NewReader(), udp.NewWriter()
	for !v.done() {
		if ctx.Err() != nil {
			v.leave(ctx.Err())
		}
		for i, s := range v.sessions {
			batch, _, _ := reader.Read(sockets[i])
			now := time.Since(start)
			for _, d := range batch {
				s.Receive(now, d.Data, session.AddrPair{Remote: d.From}, nil)
			}
		}
		now := time.Since(start)
		v.step(now)
		stepped(now)
		wake := now + frameInterval
		for i, s := range v.sessions {
			for !writer.Full() {
				n, to := s.Poll(now, writer.Buffer())
				if n == 0 {
					break
				}
				writer.Commit(n, to.Remote, netip.Addr{})
			}
			if writer.Full() {
				wake = now
			}
			_, _ = writer.Flush(sockets[i])
			wake = min(wake, s.Deadline())
		}
		timeout := unix.NsecToTimespec(int64(max(wake-time.Since(start), 0)))
		_, _ = unix.Ppoll(waiting, &timeout, nil) // A signal only ends the wait early.
	}
	return nil
}
