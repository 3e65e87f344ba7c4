// Package atomicfile writes files so that a reader, or a crash, sees the old
// contents or the new and never a mixture.
//
// Each function fills a temporary file beside the target, syncs it, and moves
// it into place. On Linux that file has no name until it is whole, and the next
// write in its directory removes one that a killed process left, so no copy of a
// key stays. Any number of goroutines and processes may call them at once.
package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

const (
	private = 0o600
	// tempPrefix and a number name a temporary file.
	tempPrefix = ".sprouttunnel-"
)

// Create writes a new file with mode 0600, making its directory if need be.
// If the path exists it is left alone and the error matches fs.ErrExist.
func Create(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return install(path, data, private, renameNoReplace)
}

// Write creates or replaces a file, following a symbolic link.
func Write(path string, data []byte, mode fs.FileMode) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	return install(path, data, mode, os.Rename)
}

// A mover puts a temporary file in its place.
type mover func(from, to string) error

func install(path string, data []byte, mode fs.FileMode, move mover) error {
	return installWith(path, move, func(file *os.File) error { return fill(file, data, mode) })
}

func fill(file *os.File, data []byte, mode fs.FileMode) error {
	if _, err := file.Write(data); err != nil {
		return err
	}
	return file.Chmod(mode)
}

// installNamed is for a system that cannot make a file without a name.
func installNamed(path string, move mover, write func(*os.File) error) error {
	temp, err := os.CreateTemp(filepath.Dir(path), tempPrefix+"*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if err := errors.Join(write(temp), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return move(temp.Name(), path)
}

// blame names the caller's file, not a temporary one or a directory on the way.
func blame(op, path string, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
