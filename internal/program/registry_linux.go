package program

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/atomicfile"
	"sprouttunnel/internal/dirs"
	"sprouttunnel/internal/hostplan"
)

const (
	// maxPrograms, for each user, bounds the rules that a packet meets.
	maxPrograms = 32
	// Chrome, Flatpak and Snap move to a scope of their own as they start. So a process
	// is followed for followTime, often enough to be found before it has loaded a page.
	followTime, followInterval = 20 * time.Second, 20 * time.Millisecond
	// pruneInterval is how long the rules of a program that has ended may stay. No other can match them.
	pruneInterval = 5 * time.Second
)

// An entry is a Program, and how to tell that it has ended.
type entry struct {
	hostplan.Program
	Path cgroup `json:"path"`
	User uint32 `json:"user"`

	// process is followed until followUntil.
	process     int
	followUntil time.Time
}

// A Registry is a daemon's list of programs. A file carries it over a restart, but
// not a reboot. It is safe for concurrent use.
type Registry struct {
	apply func([]hostplan.Program) error
	added chan struct{}

	mu      sync.Mutex
	entries []entry
}

func registryPath() string { return filepath.Join(dirs.Runtime(), "programs.json") }

// NewRegistry takes over the programs that an earlier daemon left running. apply gives the host each new list.
func NewRegistry(apply func([]hostplan.Program) error) *Registry {
	r := &Registry{apply: apply, added: make(chan struct{}, 1)}
	if running := slices.DeleteFunc(load(), entry.end); len(running) == 0 || r.set(running) != nil {
		_ = os.Remove(registryPath()) // Those programs are now like any other.
	}
	return r
}

// load takes a missing or damaged file for an empty one.
func load() (entries []entry) {
	if text, err := os.ReadFile(registryPath()); err != nil || json.Unmarshal(text, &entries) != nil {
		return nil
	}
	return entries
}

// Forget removes what a daemon that is not running has left.
func Forget() {
	for _, e := range load() {
		e.end()
	}
	_ = os.Remove(registryPath()) // Most often there is none.
}

// Add treats the cgroup of a process, which must belong to its user. Otherwise whoever
// owned it could put their own processes there.
func (r *Registry) Add(process int, user uint32, t hostplan.Treatment) error {
	path, err := cgroupOf(process)
	if err != nil {
		return fmt.Errorf("cannot find the command's cgroup: %w", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.add(entry{hostplan.Program{Treatment: t}, path, user, process, time.Now().Add(followTime)}); err != nil {
		return err
	}
	select {
	case r.added <- struct{}{}:
	default:
	}
	return nil
}

func (r *Registry) add(e entry) error {
	_, info, err := e.Path.stat()
	if err != nil {
		return err
	}
	if e.Path == "." || info.Uid != e.User {
		return errors.New("the command has no cgroup of its own: start it with `sprouttunnel exec`")
	}
	// IDs only rise. A scope that is older than the command holds other programs: it may be the whole login session.
	if info.Ino <= e.Cgroup {
		return errors.New("the command has moved to a cgroup that was not made for it")
	}
	e.Cgroup, e.Level = info.Ino, e.Path.level()
	entries := slices.DeleteFunc(slices.Clone(r.entries), func(old entry) bool { return old.Program == e.Program || old.end() })
	if len(slices.DeleteFunc(slices.Clone(entries), func(old entry) bool { return old.User != e.User })) >= maxPrograms {
		return fmt.Errorf("you already run %d commands this way: end one, or start several from one shell", maxPrograms)
	}
	if err := r.set(append(entries, e)); err != nil {
		return fmt.Errorf("the host does not take the rules, which need Linux 5.13 or later with nft_socket: %w", err)
	}
	return nil
}

func (r *Registry) set(entries []entry) error {
	var programs []hostplan.Program
	for _, e := range entries {
		programs = append(programs, e.Program)
	}
	if err := r.apply(programs); err != nil {
		return err
	}
	r.entries = entries
	r.save()
	return nil
}

// save ignores a failure, after which only a restart would lose the programs.
func (r *Registry) save() {
	if text, err := json.Marshal(r.entries); err == nil && len(r.entries) > 0 {
		_ = atomicfile.Write(registryPath(), text, 0o600)
	} else {
		_ = os.Remove(registryPath())
	}
}

// Run follows the programs and drops those that end, until ctx does.
func (r *Registry) Run(ctx context.Context) {
	for {
		select {
		case <-r.review():
		case <-r.added:
		case <-ctx.Done():
			r.mu.Lock()
			defer r.mu.Unlock()
			r.entries = slices.DeleteFunc(r.entries, entry.end)
			r.save()
			return
		}
	}
}

// review returns when to do so again, which is never while there is no program.
func (r *Registry) review() <-chan time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	var moved []entry
	wait := pruneInterval
	for i := range r.entries {
		if e := &r.entries[i]; time.Now().Before(e.followUntil) {
			wait = followInterval
			switch path, err := cgroupOf(e.process); {
			case err != nil:
				e.followUntil = time.Time{}
			case !e.Path.holds(path) && strings.HasSuffix(string(path), ".scope"):
				moved = append(moved, entry{e.Program, path, e.User, e.process, e.followUntil})
				e.followUntil = time.Time{}
			}
		}
	}
	for _, e := range moved {
		_ = r.add(e) // A scope that is not new, and the user's own, gets nothing.
	}
	if wait == pruneInterval {
		if running := slices.DeleteFunc(slices.Clone(r.entries), entry.end); len(running) < len(r.entries) {
			_ = r.set(running) // The next review tries again.
		}
	}
	if len(r.entries) == 0 {
		return nil
	}
	return time.After(wait)
}

func (c cgroup) stat() (dir string, info unix.Stat_t, err error) {
	root, err := Root()
	if err != nil {
		return "", info, err
	}
	dir = filepath.Join(root, string(c))
	return dir, info, os.NewSyscallError("stat "+dir, unix.Stat(dir, &info))
}

// end reports whether the program has ended, and if so tries to remove a cgroup that Enter made.
func (e entry) end() bool {
	dir, info, err := e.Path.stat()
	if err != nil || info.Ino != e.Cgroup {
		return true
	}
	if events, _ := os.ReadFile(filepath.Join(dir, "cgroup.events")); !strings.Contains(string(events), "populated 0") {
		return false
	}
	if time.Now().Before(e.followUntil) && !errors.Is(unix.Kill(e.process, 0), unix.ESRCH) {
		return false // It has moved, and review has yet to follow it.
	}
	if strings.HasPrefix(filepath.Base(dir), namePrefix) {
		_ = unix.Rmdir(dir)
	}
	return true
}
