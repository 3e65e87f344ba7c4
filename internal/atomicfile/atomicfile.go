// Package atomicfile writes files so that a reader, or a crash, sees the old
// contents or the new and never a mixture.
//
// Each function fills a temporary file beside the target, syncs it, and moves
// it into place. Any number of goroutines and processes may call them at once.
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
	private = 0o600
	// lockTimeout is far above the milliseconds that an edit takes, so only a
	// stopped or stuck editor exhausts it.
	lockTimeout = 30 * time.Second
	lockRetry   = 5 * time.Millisecond
)

// Create writes a new file with mode 0600, making its directory if need be.
// If the path exists it is left alone and the error matches fs.ErrExist.
func Create(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return install(path, data, private, nil, renameNoReplace)
}

// Write creates or replaces a file, following a symbolic link.
func Write(path string, data []byte, mode fs.FileMode) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	return install(path, data, mode, nil, os.Rename)
}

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
	return install(target, data, private, info.Sys().(*syscall.Stat_t), os.Rename)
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

func install(path string, data []byte, mode fs.FileMode, owner *syscall.Stat_t, move func(from, to string) error) error {
	temp, err := os.CreateTemp(filepath.Dir(path), ".sprouttunnel-*")
	if err != nil {
		return blame("write", path, err)
	}
	defer os.Remove(temp.Name())
	defer temp.Close()
	if err := fill(temp, data, mode, owner); err != nil {
		return blame("write", path, err)
	}
	if err := move(temp.Name(), path); err != nil {
		return blame("write", path, err)
	}
	// The file is in place, so a file system that cannot sync a directory is no failure.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync()
		dir.Close()
	}
	return nil
}

func fill(file *os.File, data []byte, mode fs.FileMode, owner *syscall.Stat_t) error {
	if _, err := file.Write(data); err != nil {
		return err
	}
	if err := file.Chmod(mode); err != nil {
		return err
	}
	if owner != nil {
		// An owner may be outside the file's group, which mode 0600 gives no access anyway.
		if err := file.Chown(int(owner.Uid), int(owner.Gid)); err != nil && int(owner.Uid) != os.Geteuid() {
			return err
		}
	}
	return file.Sync()
}

func renameNoReplace(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) {
		return os.Link(from, to) // NFS and some FUSE file systems lack the flag
	}
	return err
}

// blame names the caller's file, not a temporary one or a directory on the way.
func blame(op, path string, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
