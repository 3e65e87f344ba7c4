package atomicfile

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// sweepWait is how long a writer waits for another's sweep of the directory.
const sweepWait = time.Second

func installWith(path string, move mover, write func(*os.File) error) error {
	// A directory that cannot be read or synced can still be written.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		defer dir.Close()
		defer func() { _ = dir.Sync() }()
		sweepAndShare(dir)
	}
	err := installUnnamed(path, move, write)
	if errors.Is(err, errors.ErrUnsupported) {
		err = installNamed(path, move, write)
	}
	if err != nil {
		return blame("write", path, err)
	}
	return nil
}

// sweepAndShare removes what killed writers left in a directory, and then holds a
// shared lock on it. Every writer does, so the exclusive lock proves that none is at work.
func sweepAndShare(dir *os.File) {
	fd := int(dir.Fd())
	if unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) == nil {
		names, _ := dir.Readdirnames(0)
		for _, name := range names {
			if number, ours := strings.CutPrefix(name, tempPrefix); ours && number != "" && strings.Trim(number, "0123456789") == "" {
				_ = unix.Unlinkat(fd, name, 0) // It may be another user's.
			}
		}
	}
	for start := time.Now(); errors.Is(unix.Flock(fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) && time.Since(start) < sweepWait; {
		time.Sleep(lockRetry)
	}
}

// installUnnamed returns errors.ErrUnsupported if the file system or a missing /proc rules it out.
func installUnnamed(path string, move mover, write func(*os.File) error) error {
	temp, err := os.OpenFile(filepath.Dir(path), os.O_WRONLY|unix.O_TMPFILE, private)
	if err != nil {
		return errors.ErrUnsupported
	}
	defer temp.Close()
	if err := errors.Join(write(temp), temp.Sync()); err != nil {
		return err
	}
	name := filepath.Join(filepath.Dir(path), fmt.Sprint(tempPrefix, rand.Uint64()))
	if unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", temp.Fd()), unix.AT_FDCWD, name, unix.AT_SYMLINK_FOLLOW) != nil {
		return errors.ErrUnsupported
	}
	defer os.Remove(name)
	return move(name, path)
}

func renameNoReplace(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) {
		return os.Link(from, to) // NFS and some FUSE file systems lack the flag
	}
	return err
}
