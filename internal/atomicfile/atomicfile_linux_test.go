package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// assertOnly checks a file, and that no temporary one is left beside it.
func assertOnly(t *testing.T, path, want string, mode fs.FileMode) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Lstat(path)
	must(t, err)
	entries, err := os.ReadDir(filepath.Dir(path))
	must(t, err)
	if string(data) != want || info.Mode() != mode || len(entries) != 1 {
		t.Errorf("got %q with mode %v among %v; want %q with mode %v", data, info.Mode(), entries, want, mode)
	}
}

func appendX(old io.Reader) ([]byte, error) {
	data, err := io.ReadAll(old)
	return append(data, 'x'), err
}

func TestOneCreateWinsAndNoUpdateIsLost(t *testing.T) {
	const writers = 20
	path := filepath.Join(t.TempDir(), "new", "file")
	var created atomic.Int32
	var group sync.WaitGroup
	for range writers {
		group.Go(func() {
			if err := Create(path, nil); err == nil {
				created.Add(1)
			} else if !errors.Is(err, fs.ErrExist) {
				t.Error(err)
			}
			if err := Update(path, appendX); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if created.Load() != 1 {
		t.Errorf("%d creations succeeded", created.Load())
	}
	assertOnly(t, path, strings.Repeat("x", writers), 0o600)
}

func TestFailedEditChangesNothing(t *testing.T) {
	path, refusal := filepath.Join(t.TempDir(), "file"), errors.New("no")
	must(t, Write(path, []byte("old"), 0o644))
	if err := Update(path, func(io.Reader) ([]byte, error) { return []byte("new"), refusal }); !errors.Is(err, refusal) {
		t.Errorf("got %v", err)
	}
	assertOnly(t, path, "old", 0o644)
}

func TestLinksAreFollowed(t *testing.T) {
	path, link := filepath.Join(t.TempDir(), "file"), filepath.Join(t.TempDir(), "link")
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, os.Symlink(path, link))
	must(t, Write(link, []byte("w"), 0o644))
	must(t, Update(link, appendX))
	assertOnly(t, path, "wx", 0o600)
}

func TestUpdateKeepsTheOwner(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, Create(path, nil))
	if err := os.Chown(path, 1234, 5678); err != nil {
		t.Skip("giving a file away needs root:", err)
	}
	must(t, Update(path, appendX))
	var stat syscall.Stat_t
	must(t, syscall.Stat(path, &stat))
	if stat.Uid != 1234 || stat.Gid != 5678 {
		t.Errorf("the owner is %d:%d", stat.Uid, stat.Gid)
	}
}

func TestOnlyRegularFilesAreReplaced(t *testing.T) {
	fifo := filepath.Join(t.TempDir(), "fifo")
	must(t, syscall.Mkfifo(fifo, 0o600))
	if Update(fifo, appendX) == nil || Write(fifo, nil, 0o600) == nil || Create(fifo, nil) == nil {
		t.Error("a FIFO was replaced")
	}
}

func TestAKilledWriterLeavesNoCopy(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	must(t, Create(path, []byte("key")))
	must(t, os.WriteFile(filepath.Join(dir, tempPrefix+"1234"), []byte("key"), 0o600))
	probe, err := os.OpenFile(dir, os.O_WRONLY|unix.O_TMPFILE, 0o600)
	if err != nil {
		t.Skip("this file system cannot make a file without a name:", err)
	}
	must(t, probe.Close())
	must(t, installWith(path, os.Rename, func(temp *os.File) error {
		err := fill(temp, []byte("new key"), private)
		assertOnly(t, path, "key", 0o600) // This is what a kill would leave.
		return err
	}))
	assertOnly(t, path, "new key", 0o600)
}

func TestASweepSparesAWriterAtWork(t *testing.T) {
	dir := t.TempDir()
	must(t, install(filepath.Join(dir, "slow"), nil, private, func(from, to string) error {
		must(t, Create(filepath.Join(dir, "quick"), nil))
		return os.Rename(from, to)
	}))
}
