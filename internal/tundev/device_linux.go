// Package tundev is the TUN device, with one queue for each event loop.
//
// wireguard/tun splits what the kernel hands over in bulk and merges what goes
// back. This package adds several queues and reads that never block, so that a
// loop can wait on a queue and a socket together. A Queue belongs to one
// goroutine, though others may flush by way of it. The device disappears when
// its last queue is closed.
package tundev

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

// ErrExists means that an interface of that name is already there.
var ErrExists = errors.New("the interface already exists")

// backlog is how many packets the kernel holds for each queue while its loop is
// off the processor: 20 ms of a gigabit link. The loops drain it at once, so
// it adds no standing delay.
const backlog = 2048

// Config describes a device.
type Config struct {
	Name   string
	MTU    int
	Queues int
	// NoOffload makes the kernel pass each packet by itself.
	NoOffload bool
}

// Create makes a new device, which is down and has no address. It never
// attaches to an existing one.
func Create(c Config) ([]*Queue, error) {
	flags := uint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if !c.NoOffload {
		flags |= unix.IFF_VNET_HDR
	}
	if c.Queues > 1 {
		flags |= unix.IFF_MULTI_QUEUE
	}
	first, err := openQueue(c.Name, flags|unix.IFF_TUN_EXCL)
	if err != nil {
		return nil, explain(c.Name, err)
	}
	queues := []*Queue{first}
	for err == nil && len(queues) < c.Queues {
		var next *Queue
		if next, err = openQueue(c.Name, flags); err == nil {
			queues = append(queues, next)
		}
	}
	if err == nil {
		err = setLimits(c)
	}
	if err != nil {
		for _, q := range queues {
			q.Close()
		}
		return nil, explain(c.Name, err)
	}
	for _, q := range queues {
		q.all = queues
	}
	return queues, nil
}

func explain(name string, err error) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("create %s: %w", name, ErrExists)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("create %s: %w; run as root, or with CAP_NET_ADMIN and access to /dev/net/tun", name, err)
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("create %s: %w; run `modprobe tun`, or give the container /dev/net/tun", name, err)
	}
	return fmt.Errorf("create %s: %w", name, err)
}

func setLimits(c Config) error {
	link, err := netlink.LinkByName(c.Name)
	if err != nil {
		return err
	}
	return errors.Join(
		netlink.LinkSetMTU(link, c.MTU),
		netlink.LinkSetTxQLen(link, backlog),
	)
}

func openQueue(name string, flags uint16) (*Queue, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(flags)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	var device tun.Device
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil {
		device, err = wrap(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return newQueue(device, fd), nil
}

// wrap returns the library's device for fd, outside Go's network poller. The
// library always registers its file there, where each packet would wake a
// second thread for nothing. So it gets a copy of fd, and that file is then
// replaced by one that the poller has never seen. On success the device owns fd.
func wrap(fd int) (tun.Device, error) {
	spare, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	device, _, err := tun.CreateUnmonitoredTUNFromFD(spare)
	if err != nil {
		return nil, err
	}
	// os.NewFile registers only a descriptor that is non-blocking at the time.
	if err := errors.Join(device.File().Close(), unix.SetNonblock(fd, false)); err != nil {
		return nil, err
	}
	*device.File() = *os.NewFile(uintptr(fd), "/dev/net/tun")
	_ = unix.SetNonblock(fd, true) // cannot fail: the same call has just worked
	return device, nil
}

// Overflows counts the packets that the kernel dropped because a queue of the
// named device was full. It is 0 if the kernel does not say.
func Overflows(name string) uint64 {
	link, err := netlink.LinkByName(name)
	if err != nil || link.Attrs().Statistics == nil {
		return 0
	}
	return link.Attrs().Statistics.TxDropped
}
