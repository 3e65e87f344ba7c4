package hostnet

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/atomicfile"
	"sprouttunnel/internal/dirs"
)

// journalVersion changes only if an older release would misread the file.
const journalVersion = 1

var (
	errRunning = errors.New("is already running on this host")
	errNewer   = errors.New("is from a newer release")
	errDamaged = errors.New("is damaged")
)

// A record holds the original of everything that we have overwritten.
type record struct {
	Version int `json:"version"`
	// Boot tells whether the sysctls still mean anything: a reboot resets them.
	Boot    string   `json:"boot"`
	Sysctls []sysctl `json:"sysctls,omitempty"`
	// EarlierUses holds, for each shared sysctl, the traces of use that predate our change.
	EarlierUses map[string][]string `json:"earlier_uses,omitempty"`
	// ResolvConf is set while /etc/resolv.conf may hold our text.
	ResolvConf *savedFile `json:"resolv_conf,omitempty"`
	// ResolvconfEntry is the name under which resolvconf may hold our servers.
	ResolvconfEntry string `json:"resolvconf_entry,omitempty"`
	// ConnectivityCheck is set while NetworkManager's may be off because of us.
	ConnectivityCheck bool `json:"connectivity_check,omitempty"`
}

type savedFile struct {
	Missing bool   `json:"missing,omitempty"`
	Content []byte `json:"content"`
}

// A journal is a record on disk. Whoever has it open owns the role on this host.
type journal struct {
	record
	path string
	// lock is nil if the state directory cannot hold one.
	lock *os.File
	// unsaved is why the file lags behind the record, if it does.
	unsaved error
}

func journalPath(r role) string {
	return filepath.Join(dirs.State(), "host-"+string(r)+".json")
}

// openJournal takes the role's lock and loads what a crashed run left. A state
// directory that cannot be used is no error: ensureSaved reports it.
func openJournal(r role) (*journal, error) {
	j := &journal{path: journalPath(r), lock: openLock(r)}
	if j.lock != nil && errors.Is(unix.Flock(int(j.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		j.release()
		return nil, fmt.Errorf("a sprouttunnel %s %w: stop it first (`systemctl stop sprouttunnel`)", r, errRunning)
	}
	var err error
	switch j.record, err = readRecord(j.path); {
	case errors.Is(err, errNewer):
		j.release()
		return nil, err
	case err != nil:
		// Refusing to start would leave the user offline. Keep it for them to read.
		j.unsaved = os.Rename(j.path, j.path+".damaged")
	}
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // If hidden, it is hidden at every start.
	if j.Boot != string(boot) {
		j.Sysctls = nil
	}
	j.Version, j.Boot = journalVersion, string(boot)
	return j, nil
}

// openLock falls back on the runtime directory, which is in memory.
func openLock(r role) *os.File {
	for _, dir := range []string{dirs.State(), dirs.Runtime()} {
		_ = os.MkdirAll(dir, 0o700) // The open then fails too.
		if file, err := os.OpenFile(filepath.Join(dir, string(r)+".lock"), os.O_RDONLY|os.O_CREATE, 0o600); err == nil {
			return file
		}
	}
	return nil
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
		return record{}, fmt.Errorf("%w (format %d): run that release's `sprouttunnel unblock`", errNewer, r.Version)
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

// save comes before the change that it records. If it fails, a clean stop can
// still undo that change, but a crash cannot.
func (j *journal) save() error {
	if j.unsaved = j.write(); j.unsaved != nil {
		j.unsaved = fmt.Errorf("record the host's settings: %w; make room in %s, or set STATE_DIRECTORY to a writable directory", j.unsaved, dirs.State())
	}
	return j.unsaved
}

func (j *journal) write() error {
	if len(j.Sysctls) == 0 && j.ResolvConf == nil && j.ResolvconfEntry == "" && !j.ConnectivityCheck {
		if _, err := os.Lstat(j.path); err != nil {
			return nil
		}
		return os.Remove(j.path)
	}
	data, err := json.MarshalIndent(j.record, "", "  ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dirs.State(), 0o700); err != nil {
		return err
	}
	return atomicfile.Write(j.path, data, 0o600)
}

// ensureSaved is the step that repeats a failed save.
func (j *journal) ensureSaved() (bool, error) {
	if j.unsaved != nil && j.save() != nil {
		return false, minorError{j.unsaved}
	}
	return false, nil
}

// release closes the lock file, which holds no data.
func (j *journal) release() { _ = j.lock.Close() }
