package history

import (
	"errors"
	"fmt"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"
)

const (
	// maxUnsaved bounds the rows that wait in memory for a disk that takes none, to about 25 MB.
	maxUnsaved = 100_000
	// liveWindow is what stays in memory while history is off, for the dashboard's live picture.
	liveWindow = 5 * time.Minute
)

// A store is the file and the rows that wait for it. Adding a row never waits for the disk.
type store struct {
	log *zap.Logger

	// disk is held while the file is in use, and is taken before mu. It guards the next four fields.
	disk     sync.Mutex
	file     file
	verified bool
	// failure is why the file cannot be used now, and setAside what became of a damaged one.
	failure, setAside string

	mu      sync.Mutex
	unsaved *batch
	enabled bool
}

func (s *store) add(b *batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsaved.absorb(b)
}

func (s *store) discardUnsaved() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsaved = newBatch()
}

func (s *store) setEnabled(on bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.enabled = on
}

func (s *store) isEnabled() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.enabled
}

// tidy bounds what is in memory.
func (s *store) tidy(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.enabled {
		s.unsaved.forget(now, liveWindow)
	}
	s.unsaved.shrink(now, maxUnsaved)
}

// save writes what waits. If it cannot, the rows go on waiting.
func (s *store) save(now time.Time) (saved bool) {
	s.disk.Lock()
	defer s.disk.Unlock()
	s.mu.Lock()
	b, idle := s.unsaved, !s.enabled || s.unsaved.rows() == 0
	if !idle {
		s.unsaved = newBatch()
	}
	s.mu.Unlock()
	if idle {
		return true
	}
	if s.use(s.file.write, func(tx *bolt.Tx) error { return b.save(tx, now) }) {
		if s.failure != "" {
			s.log.Info("history is being saved again")
		}
		s.failure = ""
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b.absorb(s.unsaved)
	s.unsaved = b
	return false
}

// view shows the file and then the unsaved rows, with no row in both or neither.
// It calls discard if what fromFile saw is not to be trusted, and returns a Report's Notice.
func (s *store) view(fromFile func(*bolt.Tx) error, discard func(), fromMemory func(*batch)) (notice string) {
	s.disk.Lock()
	defer s.disk.Unlock()
	if s.isEnabled() {
		before := s.setAside
		if ok := s.use(s.file.read, fromFile); !ok || s.setAside != before {
			discard()
		}
		if notice = s.failure; notice == "" {
			notice = s.setAside
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	fromMemory(s.unsaved)
	return notice
}

// use runs a transaction on a file that has been verified, and on a new one if that proves damaged.
func (s *store) use(transact func(func(*bolt.Tx) error) error, f func(*bolt.Tx) error) (ok bool) {
	var err error
	if !s.verified {
		err = s.file.read(verify)
	}
	if s.verified = err == nil; s.verified {
		err = transact(f)
	}
	if cause := damage(""); errors.As(err, &cause) {
		var aside string
		if aside, err = s.file.setAside(); err == nil {
			s.log.Warn("the history file is damaged, so it was set aside and a new one begins", zap.String("path", aside), zap.Error(cause))
			s.setAside = fmt.Sprintf("The history file was damaged. It was set aside as %s on %s, and a new one began.", aside, time.Now().Format("2 Jan at 15:04:05"))
			err = transact(f)
		}
	}
	if err != nil {
		if s.failure == "" {
			s.log.Warn("cannot use the history file, so history stays in memory for now", zap.String("path", string(s.file)), zap.Error(err))
		}
		s.failure = fmt.Sprintf("New history is only in memory, because %s cannot be used: %v.", s.file, err)
	}
	return err == nil
}
