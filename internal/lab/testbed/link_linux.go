package testbed

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/measure"
)

// tunQueue lets a TUN device hold a burst while this process is off the
// processor, so that only the emulated link loses packets.
const tunQueue = 10_000

// A Link joins two hosts by an emulated link that runs in real time.
type Link struct {
	ways    [2]*way
	files   []*os.File
	running sync.WaitGroup
}

// An Interceptor sees each IP packet that enters a link and says whether it goes
// on. It may change the packet, but must not keep it or call the link.
type Interceptor func(packet []byte) (pass bool)

// A way is one direction of a Link.
type way struct {
	from, to *os.File
	// timer is a timerfd: an idle Go runtime sleeps in whole milliseconds, which
	// is as coarse as the traces themselves.
	timer   *os.File
	timerFD int

	mu        sync.Mutex
	model     *link.Link
	start     time.Time
	armedFor  time.Duration
	intercept Interceptor
	wire      *measure.Meter
	closed    bool
}

// Emulate joins two hosts. Down leads to the client's port. The link lasts
// until either host closes.
func Emulate(client, network Port, down, up link.Config) (*Link, error) {
	l := &Link{}
	client.Host.onClose(l.close)
	network.Host.onClose(l.close)
	clientTUN, err := l.plug(client)
	if err != nil {
		return nil, err
	}
	networkTUN, err := l.plug(network)
	if err != nil {
		return nil, err
	}
	ways := [2]*way{Down: {from: networkTUN, to: clientTUN}, Up: {from: clientTUN, to: networkTUN}}
	for _, w := range ways {
		if w.timerFD, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC); err != nil {
			return nil, fmt.Errorf("creating a timer: %w", err)
		}
		w.timer = os.NewFile(uintptr(w.timerFD), "timer")
		l.files = append(l.files, w.timer)
	}
	l.ways = ways
	if err := l.Reset(down, up); err != nil {
		return nil, err
	}
	for _, w := range ways {
		l.running.Go(w.accept)
		l.running.Go(w.deliver)
	}
	return l, nil
}

func (l *Link) plug(p Port) (*os.File, error) {
	tun, err := p.Host.openTUN(p.Name)
	if err != nil {
		return nil, err
	}
	l.files = append(l.files, tun)
	device, err := p.Host.link(p.Name)
	if err != nil {
		return nil, err
	}
	return tun, errors.Join(p.Host.Netlink.LinkSetTxQLen(device, tunQueue), p.configure())
}

// Reset replaces the link's behaviour and starts its traces from their
// beginning. Packets in flight are lost.
func (l *Link) Reset(down, up link.Config) error {
	return l.reset(time.Now(), [2]link.Config{down, up}, [2]*measure.Meter{})
}

func (l *Link) reset(start time.Time, configs [2]link.Config, wire [2]*measure.Meter) error {
	models, err := link.NewPair(configs[Down], configs[Up])
	if err != nil {
		return err
	}
	for d, w := range l.ways {
		w.mu.Lock()
		w.model, w.start, w.wire, w.armedFor = models[d], start, wire[d], link.Never
		w.mu.Unlock()
	}
	return nil
}

// Intercept sets, or with nil removes, the interceptor of one direction.
func (l *Link) Intercept(d Direction, f Interceptor) {
	w := l.ways[d]
	w.mu.Lock()
	defer w.mu.Unlock()
	w.intercept = f
}

func (l *Link) empty() bool {
	empty := true
	for _, w := range l.ways {
		w.mu.Lock()
		empty = empty && w.model.Deadline() == link.Never
		w.mu.Unlock()
	}
	return empty
}

func (l *Link) close() {
	for _, w := range l.ways {
		if w != nil {
			w.mu.Lock()
			w.closed = true
			w.mu.Unlock()
		}
	}
	for _, f := range l.files {
		_ = f.Close() // Both hosts close the link.
	}
	l.running.Wait()
}

func (w *way) accept() {
	buf := make([]byte, 1<<16)
	for {
		n, err := w.from.Read(buf)
		if err != nil {
			return
		}
		w.mu.Lock()
		if w.intercept == nil || w.intercept(buf[:n]) {
			now := time.Since(w.start)
			w.model.Send(now, buf[:n])
			w.arm(now)
		}
		w.mu.Unlock()
	}
}

func (w *way) deliver() {
	hand := func(p link.Packet) {
		if w.wire != nil {
			w.wire.Arrived(p.Sent, p.Arrived, len(p.Data))
		}
		_, _ = w.to.Write(p.Data) // An interface that is down loses the packet.
	}
	var expirations [8]byte
	for {
		if _, err := w.timer.Read(expirations[:]); err != nil {
			return
		}
		w.mu.Lock()
		w.armedFor = link.Never
		w.model.Advance(time.Since(w.start), hand)
		w.arm(time.Since(w.start))
		w.mu.Unlock()
	}
}

// arm brings the timer forward to the model's next deadline.
func (w *way) arm(now time.Duration) {
	deadline := w.model.Deadline()
	if deadline >= w.armedFor || w.closed {
		return
	}
	w.armedFor = deadline
	wait := max(deadline-now, 1) // Zero would disarm it.
	// This fails only for a bad descriptor or value.
	_ = unix.TimerfdSettime(w.timerFD, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(wait))}, nil)
}
