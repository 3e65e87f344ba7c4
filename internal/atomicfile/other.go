//go:build !linux

package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
)

// Update fails here. It edits a relay's file, and a relay needs Linux.
func Update(path string, _ func(old io.Reader) ([]byte, error)) error {
	return &fs.PathError{Op: "edit", Path: path, Err: errors.ErrUnsupported}
}

func installWith(path string, move mover, write func(*os.File) error) error {
	if err := installNamed(path, move, write); err != nil {
		return blame("write", path, err)
	}
	return nil
}

func renameNoReplace(from, to string) error { return os.Link(from, to) }
