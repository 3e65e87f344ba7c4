package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopGrace is how long Stop lets a process tidy up, generous for a loaded machine.
const stopGrace = 15 * time.Second

// A Process is a program running on a host. It dies with the host.
type Process struct {
	name           string
	cmd            *exec.Cmd
	stdout, stderr lockedBuffer
	done           chan struct{}
	err            error
}

// Start runs a program on the host, in its /run.
func (h *Host) Start(program string, args ...string) (*Process, error) {
	return h.StartWithEnv(nil, program, args...)
}

// StartWithEnv is Start with more environment variables, as "NAME=value". The
// program inherits only PATH: other variables could point outside the host.
func (h *Host) StartWithEnv(env []string, program string, args ...string) (*Process, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return nil, err
	}
	if path, err = filepath.Abs(path); err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(context.Background(), path, args...)
	if isPrivate(path) {
		// The host cannot see this directory, so hand it the open file.
		file, err := os.Open(filepath.Clean(path))
		if err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
		cmd.Path, cmd.ExtraFiles = "/proc/self/fd/3", []*os.File{file}
	}
	p := &Process{name: filepath.Base(program) + " on " + h.Name, cmd: cmd, done: make(chan struct{})}
	cmd.Dir, cmd.Env = "/run", append([]string{"PATH=" + os.Getenv("PATH")}, env...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.stdout, &p.stderr, time.Second
	// Its own group keeps the terminal's Ctrl-C from reaching it before us.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}

	started := make(chan error, 1)
	select {
	case h.launches <- func() { started <- cmd.Start() }:
		err = <-started
	case <-h.closed:
		err = errors.New("the host is closed")
	}
	if err != nil {
		return nil, fmt.Errorf("starting %s: %w", p.name, err)
	}
	go func() {
		defer close(p.done)
		if err := cmd.Wait(); err != nil {
			p.err = fmt.Errorf("%s: %w\n%s", p.name, err, strings.TrimSpace(p.Log()))
		}
	}()
	h.onClose(p.Kill)
	return p, nil
}

// Run runs a program to its end and returns its standard output. An error
// quotes its standard error.
func (h *Host) Run(ctx context.Context, program string, args ...string) (string, error) {
	p, err := h.Start(program, args...)
	if err != nil {
		return "", err
	}
	defer p.Kill()
	err = p.Wait(ctx)
	return p.Output(), err
}

// Output is what the process has written to standard output so far.
func (p *Process) Output() string { return p.stdout.String() }

// Log is what the process has written to standard error so far.
func (p *Process) Log() string { return p.stderr.String() }

// PID is the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Signal sends the process a signal.
func (p *Process) Signal(s syscall.Signal) error { return p.cmd.Process.Signal(s) }

// Wait waits for the process to end, and returns an error unless it succeeded.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.done:
		return p.err
	case <-ctx.Done():
		return fmt.Errorf("waiting for %s: %w", p.name, context.Cause(ctx))
	}
}

// Stop sends SIGTERM and waits. It returns an error unless the process ends in
// time and with success.
func (p *Process) Stop() error {
	defer p.Kill()
	_ = p.Signal(syscall.SIGTERM) // If it has already ended, Wait says how.
	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	return p.Wait(ctx)
}

// Kill sends SIGKILL and waits.
func (p *Process) Kill() {
	_ = p.Signal(syscall.SIGKILL) // It may have ended already.
	<-p.done
}

// Usage is what a process has consumed so far.
type Usage struct {
	// CPU is processor time, in user and kernel mode together.
	CPU time.Duration
	// PeakResident is the most bytes of memory that it has had. Anonymous is what it has
	// now, less the pages of its own program, which come in as each part first runs.
	PeakResident, Anonymous int64
}

// Usage reads the running process's consumption from /proc.
func (p *Process) Usage() (Usage, error) {
	var usage Usage
	// A process's CPU clock, numbered as clock_getcpuclockid(3) does, is exact
	// where /proc counts only ticks.
	const schedulerClock = 2
	var spent unix.Timespec
	if err := unix.ClockGettime(int32(^p.PID()<<3|schedulerClock), &spent); err != nil {
		return usage, fmt.Errorf("reading the processor time of %s: %w", p.name, err)
	}
	usage.CPU = time.Duration(spent.Nano())
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	if err != nil {
		return usage, err
	}
	sizes := map[string]*int64{"RssAnon:": &usage.Anonymous, "VmHWM:": &usage.PeakResident}
	for line := range strings.Lines(string(status)) {
		if fields := strings.Fields(line); len(fields) == 3 && sizes[fields[0]] != nil {
			kibibytes, err := strconv.ParseInt(fields[1], 10, 64)
			if err != nil {
				return usage, err
			}
			*sizes[fields[0]] = kibibytes << 10
		}
	}
	return usage, nil
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
