package history

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// format is the version of the file's layout. New tables and fields do not change it.
	format = 1
	// maxFileSize leaves room above the tables' budgets for one batch, and is under 50 MB.
	maxFileSize = 47 << 20
	// growth is how much the file grows at a time.
	growth = 256 << 10
	// lockTimeout bounds the wait for another program that has the file open.
	lockTimeout = time.Second
)

var metaBucket, formatKey = []byte("meta"), []byte("format")

// A damage is an error that says that the file's contents cannot be trusted.
type damage string

func (d damage) Error() string { return string(d) }

// A file is the path of a bbolt database. It is open only during a transaction,
// so it takes no memory meanwhile, and the user may delete it at any time.
type file string

// read does nothing if there is no file yet.
func (f file) read(use func(*bolt.Tx) error) error {
	if f.absent() {
		return nil
	}
	return f.transact(true, use)
}

func (f file) write(use func(*bolt.Tx) error) error {
	if !f.absent() {
		return f.transact(false, use)
	}
	if err := os.MkdirAll(filepath.Dir(string(f)), 0o700); err != nil {
		return err
	}
	err := f.transact(false, use)
	if err != nil {
		_ = os.Remove(string(f)) // Half of a new file would later pass for a damaged one.
	}
	return err
}

func (f file) absent() bool {
	info, err := os.Stat(string(f))
	return errors.Is(err, fs.ErrNotExist) || (err == nil && info.Size() == 0)
}

func (f file) transact(readOnly bool, use func(*bolt.Tx) error) (err error) {
	// bbolt trusts its pages, so a damaged one makes it panic or read outside its mapping.
	var handle *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			_ = handle.Close() // Closing the database could wait for a lock that the panic left held.
			err = damage(fmt.Sprint(cause))
		}
	}()
	db, err := bolt.Open(string(f), 0o600, &bolt.Options{
		ReadOnly: readOnly, Timeout: lockTimeout, MaxSize: maxFileSize, NoStatistics: true,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			handle, err = os.OpenFile(name, flag, mode)
			return handle, err
		},
	})
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return errors.New("another program has it open")
	case errors.As(err, new(syscall.Errno)):
		return err
	case err != nil:
		return damage(err.Error())
	}
	db.AllocSize = growth
	run := db.Update
	if readOnly {
		run = db.View
	}
	var size int64
	err = run(func(tx *bolt.Tx) error {
		size = tx.Size()
		if err := checkFormat(tx); err != nil {
			return err
		}
		return use(tx)
	})
	if errors.Is(err, bolterrors.ErrMaxSizeReached) && size < trimAbove { // No batch is that large.
		err = damage("a row is larger than the file")
	}
	return errors.Join(err, db.Close())
}

// checkFormat also marks a new file with its format.
func checkFormat(tx *bolt.Tx) error {
	if first, _ := tx.Cursor().First(); first == nil {
		if !tx.Writable() {
			return nil
		}
		meta, err := tx.CreateBucket(metaBucket)
		if err != nil {
			return err
		}
		return meta.Put(formatKey, seal(formatKey, []byte(strconv.Itoa(format))))
	}
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return damage("it names no format")
	}
	found, err := unseal(formatKey, meta.Get(formatKey))
	if err == nil && string(found) != strconv.Itoa(format) {
		return fmt.Errorf("a later release wrote it, in format %s: upgrade sprouttunnel, or move the file away", found)
	}
	return err
}

// checkTree finds a page that a table reaches twice. bbolt would follow such a
// loop until the stack overflowed, which no recover survives.
func checkTree(tx *bolt.Tx, t table) error {
	// These describe bbolt's pages: a header, and in a branch one element for each child.
	const flagsAt, countAt, headerSize, elementSize, childAt, branchFlag = 8, 10, 16, 16, 8, 1
	bucket := tx.Bucket([]byte(t.name))
	if bucket == nil || bucket.Root() == 0 { // A small table has no page of its own.
		return nil
	}
	handle, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer handle.Close()
	pageSize := uint64(tx.DB().Info().PageSize)
	seen := make([]bool, min(uint64(tx.Size()), maxFileSize)/pageSize)
	for waiting := []uint64{uint64(bucket.Root())}; len(waiting) > 0; waiting = waiting[1:] {
		id, header := waiting[0], make([]byte, headerSize)
		if id >= uint64(len(seen)) || seen[id] {
			return damage("its pages are no tree")
		}
		seen[id] = true
		if _, err := handle.ReadAt(header, int64(id*pageSize)); err != nil {
			return damage(err.Error())
		}
		if binary.NativeEndian.Uint16(header[flagsAt:]) != branchFlag {
			continue
		}
		elements := make([]byte, elementSize*int(binary.NativeEndian.Uint16(header[countAt:])))
		if _, err := handle.ReadAt(elements, int64(id*pageSize+headerSize)); err != nil {
			return damage(err.Error())
		}
		for element := range slices.Chunk(elements, elementSize) {
			waiting = append(waiting, binary.NativeEndian.Uint64(element[childAt:]))
		}
	}
	return nil
}

// setAside renames the file, in place of the last one that was set aside.
func (f file) setAside() (string, error) {
	aside := string(f) + ".damaged"
	return aside, os.Rename(string(f), aside)
}
