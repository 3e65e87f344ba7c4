package hostnet

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/atomicfile"
)

// journalVersion changes only if an older release would misread the file.
const journalVersion = 1

var (
	errRunning = errors.New("is already running on this host")
	errDamaged = errors.New("is damaged")
)

// A record holds the original of everything that we have overwritten.
type record struct {
	Version int `json:"version"`
	// Boot tells whether the sysctls still mean anything: a reboot resets them.
	Boot    string   `json:"boot"`
	Sysctls []sysctl `json:"sysctls,omitempty"`
	// ResolvConf is set while /etc/resolv.conf may hold our text.
	ResolvConf *savedFile `json:"resolv_conf,omitempty"`
	// ResolvconfEntry is the name under which resolvconf may hold our servers.
	ResolvconfEntry string `json:"resolvconf_entry,omitempty"`
}

type savedFile struct {
	Missing bool   `json:"missing,omitempty"`
	Content []byte `json:"content"`
}

// A journal is a record on disk. Whoever has it open owns the role on this host.
type journal struct {
	record
	path string
	lock *os.File
}

func journalPath(r role) string {
	return filepath.Join(StateDir(), "host-"+string(r)+".json")
}

// openJournal takes the role's lock and loads what a crashed run left.
func openJournal(r role) (*journal, error) {
	j := &journal{path: journalPath(r)}
	err := os.MkdirAll(StateDir(), 0o700)
	if err == nil {
		j.lock, err = os.OpenFile(filepath.Join(StateDir(), string(r)+".lock"), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("open the state directory: %w; run as root, or set STATE_DIRECTORY to a writable directory", err)
	}
	if err = unix.Flock(int(j.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("a sprouttunnel %s %w: stop it first (`systemctl stop sprouttunnel`)", r, errRunning)
	}
	if err == nil {
		j.record, err = readRecord(j.path)
	}
	if errors.Is(err, errDamaged) {
		// Refusing to start would leave the user offline. Keep it for them to read.
		err = os.Rename(j.path, j.path+".damaged")
	}
	if err != nil {
		j.release()
		return nil, err
	}
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // If hidden, it is hidden at every start.
	if j.Boot != string(boot) {
		j.Sysctls = nil
	}
	j.Version, j.Boot = journalVersion, string(boot)
	return j, nil
}

func readRecord(path string) (record, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return record{}, nil
	}
	if err != nil {
		return record{}, err
	}
	r, err := parseRecord(data)
	if err != nil {
		return record{}, fmt.Errorf("%s %w", path, err)
	}
	return r, nil
}

func parseRecord(data []byte) (record, error) {
	var r record
	err := json.Unmarshal(data, &r)
	if r.Version > journalVersion {
		return record{}, fmt.Errorf("is from a newer release (format %d): run that release's `sprouttunnel unblock`", r.Version)
	}
	if err != nil || r.Version < 1 {
		return record{}, errDamaged
	}
	for _, s := range r.Sysctls {
		if !isNetworkSysctl(s.Name) {
			return record{}, errDamaged
		}
	}
	return r, nil
}

// save must succeed before the change that it records is made.
func (j *journal) save() error {
	if len(j.Sysctls) == 0 && j.ResolvConf == nil && j.ResolvconfEntry == "" {
		if err := os.Remove(j.path); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		return nil
	}
	data, err := json.MarshalIndent(j.record, "", "  ")
	if err == nil {
		err = atomicfile.Write(j.path, data, 0o600)
	}
	if err != nil {
		return fmt.Errorf("record the host's settings: %w", err)
	}
	return nil
}

// release closes the lock file, which holds no data.
func (j *journal) release() { _ = j.lock.Close() }
