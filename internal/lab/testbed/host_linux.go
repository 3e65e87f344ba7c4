// Package testbed builds small networks of real Linux hosts, runs programs and
// kernel traffic on them, and measures the result.
//
// A host is a network namespace and a mount namespace. Neither has a name, and
// a host's /etc, /run and /var/lib live in memory, so nothing that runs there
// can change the machine's own, and the kernel removes all of it when this
// process ends, even by SIGKILL.
//
// Call Enter first. Every method is safe for concurrent use.
package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Host is one machine of a test network.
type Host struct {
	Name string
	// Netlink reads and changes the host's links, addresses, routes and rules.
	Netlink *netlink.Handle

	network, mounts *os.File
	// launches run on the thread that made the namespaces. The kernel kills a
	// child when its parent thread ends, so that thread lives until Close.
	launches chan func()
	closed   chan struct{}

	mu       sync.Mutex
	cleanups []func()
	closing  sync.Once
}

// NewHost makes a host that has only a loopback interface.
func NewHost(name string) (*Host, error) {
	h := &Host{Name: name, launches: make(chan func()), closed: make(chan struct{})}
	ready := make(chan error, 1)
	goOnDisposableThread(func() {
		err := h.create()
		ready <- err
		for err == nil {
			select {
			case launch := <-h.launches:
				launch()
			case <-h.closed:
				return
			}
		}
	})
	if err := <-ready; err != nil {
		h.Close()
		return nil, fmt.Errorf("making host %s: %w", name, err)
	}
	return h, nil
}

// goOnDisposableThread runs f on a thread that ends with it, so that f may
// change the thread's namespaces.
func goOnDisposableThread(f func()) {
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			f()
			return
		}
		// The main thread never ends and /proc/self describes it. Hold it
		// until f has a different one.
		defer runtime.UnlockOSThread()
		placed := make(chan struct{})
		goOnDisposableThread(func() { close(placed); f() })
		<-placed
	}()
}

// create moves the calling thread into new namespaces and furnishes them.
func (h *Host) create() (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_FS); err != nil {
		return fmt.Errorf("creating namespaces: %w", err)
	}
	if err := mountPrivateFiles(); err != nil {
		return err
	}
	if h.network, err = os.Open("/proc/thread-self/ns/net"); err != nil {
		return err
	}
	h.onClose(func() { _ = h.network.Close() })
	if h.mounts, err = os.Open("/proc/thread-self/ns/mnt"); err != nil {
		return err
	}
	h.onClose(func() { _ = h.mounts.Close() })
	if h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE, unix.NETLINK_NETFILTER); err != nil {
		return fmt.Errorf("opening netlink: %w", err)
	}
	h.onClose(h.Netlink.Close)
	for key, value := range initialSysctls {
		if err := writeSysctl(key, value); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return h.SetUp("lo", true)
}

// initialSysctls undo what a new namespace inherits from the machine, and skip
// duplicate address detection, which holds a new IPv6 address back for a second.
var initialSysctls = map[string]string{
	"net/ipv4/ip_forward":              "0",
	"net/ipv4/conf/all/rp_filter":      "0",
	"net/ipv4/conf/default/rp_filter":  "0",
	"net/ipv4/tcp_no_metrics_save":     "1",
	"net/ipv6/conf/default/accept_dad": "0",
}

// Do runs f inside the host and waits for it. Sockets that f opens stay in the
// host; goroutines that f starts are outside it.
func (h *Host) Do(f func() error) error {
	err := errors.New("the function ended its goroutine")
	done := make(chan struct{})
	goOnDisposableThread(func() {
		defer close(done)
		if joinErr := h.join(); joinErr != nil {
			err = fmt.Errorf("entering host %s: %w", h.Name, joinErr)
			return
		}
		err = f()
	})
	<-done
	return err
}

func (h *Host) join() error {
	// A thread that shares its working directory cannot change mount namespace.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	if err := unix.Setns(int(h.network.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	return unix.Setns(int(h.mounts.Fd()), unix.CLONE_NEWNS)
}

// ReadFile reads a file as the host sees it.
func (h *Host) ReadFile(path string) (data []byte, err error) {
	err = h.Do(func() error {
		data, err = os.ReadFile(filepath.Clean(path))
		return err
	})
	return data, err
}

// WriteFile writes a file with mode 0600, and makes its directory. Only paths
// under /etc, /run and /var/lib are the host's own, so it refuses any other.
func (h *Host) WriteFile(path string, data []byte) error {
	if !isPrivate(path) {
		return fmt.Errorf("%s is shared with the machine: use a path under %s", path, strings.Join(privateDirs, ", "))
	}
	return h.Do(func() error {
		if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
			return err
		}
		return os.WriteFile(path, data, 0o600)
	})
}

// Sysctl sets a network parameter, named by its path: "net/ipv4/ip_forward".
func (h *Host) Sysctl(key, value string) error {
	return h.Do(func() error { return writeSysctl(key, value) })
}

func writeSysctl(key, value string) error {
	if !strings.HasPrefix(filepath.Clean(key), "net/") {
		return fmt.Errorf("sysctl %s is shared with the machine: use one under net/", key)
	}
	return os.WriteFile(filepath.Join("/proc/sys", key), []byte(value), 0o600)
}

func (h *Host) onClose(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.cleanups = append(h.cleanups, f)
}

// Close kills the host's processes and closes its emulated links. The kernel
// frees the host once the last socket opened in it is closed.
func (h *Host) Close() {
	h.closing.Do(func() {
		close(h.closed)
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, cleanup := range slices.Backward(h.cleanups) {
			cleanup()
		}
	})
}
