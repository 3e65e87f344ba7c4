package session

import (
	"crypto/rand"
	"encoding/binary"
	"io"
	"sync"

	"sprouttunnel/internal/secure"
)

// entropy shares one source of randomness among goroutines.
type entropy struct {
	mu     sync.Mutex
	source io.Reader
}

func newEntropy(source io.Reader) *entropy {
	if source == nil {
		source = rand.Reader
	}
	return &entropy{source: source}
}

func (e *entropy) Read(p []byte) (int, error) {
	e.fill(p)
	return len(p), nil
}

// fill panics if the source fails, as crypto/rand does: there is no safe way on.
func (e *entropy) fill(p []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, err := io.ReadFull(e.source, p); err != nil {
		panic("session: no randomness: " + err.Error())
	}
}

func (e *entropy) keyID() secure.KeyID {
	var b [4]byte
	e.fill(b[1:])
	return secure.KeyID(binary.BigEndian.Uint32(b[:]))
}

// name draws an identifier, which is never zero.
func (e *entropy) name() uint64 {
	var b [8]byte
	e.fill(b[:])
	return max(1, binary.BigEndian.Uint64(b[:]))
}
