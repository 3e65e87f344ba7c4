package atomicfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// lockTimeout is far above the milliseconds that an edit takes, so only a
	// stopped or stuck editor exhausts it.
	lockTimeout = 30 * time.Second
	lockRetry   = 5 * time.Millisecond
)

// Update replaces a file with what edit makes of it, unless edit fails. The
// result has mode 0600 and the same owner, and a symbolic link stays one.
// Updates of one file take turns, so none is lost.
func Update(path string, edit func(old io.Reader) ([]byte, error)) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return blame("open", path, err)
	}
	file, info, err := lock(target)
	if err != nil {
		return err
	}
	defer file.Close()
	// edit may have effects of its own, so fail first if its result cannot be kept.
	if err := unix.Faccessat(unix.AT_FDCWD, filepath.Dir(target), unix.W_OK, unix.AT_EACCESS); err != nil {
		return blame("write", path, err)
	}
	data, err := edit(file)
	if err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	return installWith(target, os.Rename, func(temp *os.File) error {
		// An owner may be outside the file's group, which mode 0600 gives no access anyway.
		if err := temp.Chown(int(owner.Uid), int(owner.Gid)); err != nil && int(owner.Uid) != os.Geteuid() {
			return err
		}
		return fill(temp, data, private)
	})
}

// lock opens and locks the file that is now at path. Whoever held the lock has
// usually replaced the file, so a lock counts only if the path still leads to it.
func lock(path string) (*os.File, fs.FileInfo, error) {
	for start := time.Now(); time.Since(start) < lockTimeout; time.Sleep(lockRetry) {
		file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0) // a FIFO must not block
		if err != nil {
			return nil, nil, err
		}
		info, err := lockIfCurrent(file, path)
		if info != nil {
			return file, info, nil
		}
		file.Close()
		if err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, fmt.Errorf("another program has been editing %s for %v: end it and try again", path, lockTimeout)
}

// lockIfCurrent returns neither a result nor an error when the caller should try again.
func lockIfCurrent(file *os.File, path string) (fs.FileInfo, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	switch err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
	case errors.Is(err, unix.EWOULDBLOCK):
		return nil, nil
	case err != nil:
		return nil, blame("lock", path, err)
	}
	current, err := os.Stat(path)
	if err != nil || !os.SameFile(info, current) {
		return nil, err
	}
	return info, nil
}
