package record

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
	"sprouttunnel/internal/saturator"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/udp"
)

const (
	// longestWait bounds how late an interrupt is noticed.
	longestWait = 100 * time.Millisecond
	// progressInterval spaces the lines that show a recording under way.
	progressInterval = 5 * time.Second
	// sendBuffer lets the uplink's backlog wait in this machine's own queues, as
	// it does when the phone holds the USB link back.
	sendBuffer = 64 << 20
)

// links are the socket of the link under test, then that of the feedback link.
type links []*udp.Socket

func openLinks(recorded, feedback, tunnel string) (links, error) {
	names := []string{recorded}
	if feedback != "" {
		if recorded == "" || recorded == feedback {
			return nil, errors.New("--feedback-interface needs a different interface to record: name that with --interface")
		}
		names = append(names, feedback)
	}
	var l links
	for _, name := range names {
		if name == tunnel {
			l.close()
			return nil, fmt.Errorf("%s is the tunnel itself: name the interface that leads to the phone", name)
		}
		socket, err := openLink(name)
		if err != nil {
			l.close()
			return nil, err
		}
		l = append(l, socket)
	}
	return l, nil
}

// openLink opens a socket outside the tunnel. Offload stays off, as datagrams
// that the kernel merges share one arrival time.
func openLink(name string) (*udp.Socket, error) {
	link := netmon.Link{Name: name}
	if device, err := net.InterfaceByName(name); err == nil {
		link.Index = device.Index
	} else if name != "" {
		return nil, fmt.Errorf("there is no interface %q: `ip link` lists them", name)
	}
	socket, err := outside.ListenUDP(link, udp.Config{NoOffload: true})
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("sending outside the tunnel needs CAP_NET_ADMIN: run record with sudo")
	}
	if err != nil {
		return nil, err
	}
	_ = unix.SetsockoptInt(socket.Fd(), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) // a smaller one still stays full
	return socket, nil
}

func (l links) close() {
	for _, socket := range l {
		socket.Close()
	}
}

// drive runs the recorder to its end. The error is the last that a socket gave:
// links come and go on the road, so it matters only if nothing was recorded.
func (l links) drive(ctx context.Context, r *saturator.Recorder, out io.Writer) (p saturator.Progress, last error) {
	start, reader, writer := time.Now(), udp.NewReader(), udp.NewWriter()
	waiting := make([]unix.PollFd, len(l))
	for i, socket := range l {
		waiting[i] = unix.PollFd{Fd: int32(socket.Fd()), Events: unix.POLLIN}
	}
	var shown saturator.Progress
	for {
		for i, socket := range l {
			batch, _, err := reader.Read(socket)
			if err != nil {
				last = err
			}
			now := time.Now()
			for _, d := range batch {
				r.Receive(now.Sub(start)-age(d, now), session.LaneRecord+session.Lane(i), d.Data, d.From)
			}
		}
		now := time.Since(start)
		if ctx.Err() != nil {
			r.Interrupt(now)
		}
		if err := l.send(r, now, writer); err != nil {
			last = err
		}
		if p = r.Progress(now); r.Done() {
			return p, last
		}
		if p.Recorded <= 0 {
			shown = p
		} else if p.Recorded-shown.Recorded >= progressInterval {
			fmt.Fprintln(out, describe(shown, p))
			shown = p
		}
		timeout := unix.NsecToTimespec(int64(min(max(r.Deadline()-time.Since(start), 0), longestWait)))
		_, _ = unix.Ppoll(waiting, &timeout, nil) // a signal only ends the wait early
	}
}

// age is how long a datagram waited in its socket. A stamp that is far off
// comes from a step of the wall clock.
func age(d udp.Datagram, now time.Time) time.Duration {
	if age := time.Duration(now.UnixNano() - d.Arrived); age > 0 && age < saturator.MinBacklog {
		return age
	}
	return 0
}

func (l links) send(r *saturator.Recorder, now time.Duration, w *udp.Writer) (last error) {
	for {
		n, lane, to := r.Poll(now, w.Buffer())
		if n == 0 {
			return last
		}
		w.Commit(n, to, netip.Addr{})
		if _, err := w.Flush(l[lane-session.LaneRecord]); err != nil {
			last = fmt.Errorf("send to %v: %w", to, err)
		}
	}
}

func describe(before, p saturator.Progress) string {
	mbps := func(bytes int64) float64 { return float64(bytes) * 8 / 1e6 / (p.Recorded - before.Recorded).Seconds() }
	return fmt.Sprintf("%5.0f s  down %6.2f Mbit/s, %.1f s queued  up %6.2f Mbit/s, %.1f s queued  %v used",
		p.Recorded.Seconds(), mbps(p.Down-before.Down), p.DownBacklog.Seconds(), mbps(p.Up-before.Up), p.UpBacklog.Seconds(), Size(p.Used))
}
