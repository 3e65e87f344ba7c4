package api

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"sprouttunnel/internal/status"
)

// A Mux holds a daemon's handlers. Add them all before Listen.
type Mux struct {
	snapshot func() status.Snapshot
	pause    Pauser
	handlers map[string]handler
}

type handler struct {
	access  Access
	timeout time.Duration
	serve   func(ctx context.Context, request []byte, send func(any) error) error
}

// NewMux calls snapshot only on request, from several goroutines.
func NewMux(snapshot func() status.Snapshot) *Mux {
	return &Mux{snapshot: snapshot, handlers: map[string]handler{}}
}

type rootKey struct{}

// FromRoot reports whether a handler's caller is root or the daemon's own user.
func FromRoot(ctx context.Context) bool { return ctx.Value(rootKey{}) == true }

type credentialsKey struct{}

// Caller returns the IDs of the process that called a handler, and of its user. The process is 0 if it is unknown.
func Caller(ctx context.Context) (process int, user uint32) {
	c, _ := ctx.Value(credentialsKey{}).(credentials)
	return c.process, c.user
}

// answerCall takes what follows callPrefix.
func (m *Mux) answerCall(ctx context.Context, conn net.Conn, call string) {
	name, request, _ := strings.Cut(call, " ")
	out, last := json.NewEncoder(conn), reply{Last: true}
	switch h, known := m.handlers[name]; {
	case !known:
		last.Code, last.Error = codeUnknown, "no such operation"
	case h.access == RootOnly && !FromRoot(ctx):
		last.Code, last.Error = codeDenied, "only root may do this, so use sudo"
	default:
		if err := h.run(ctx, conn, []byte(request), out); err != nil {
			last.Error = err.Error()
		}
	}
	_ = out.Encode(last) // The caller reports a short answer.
}

func (h handler) run(ctx context.Context, conn net.Conn, request []byte, out *json.Encoder) error {
	ctx, cancel := context.WithTimeout(ctx, h.timeout)
	defer cancel()
	_ = conn.SetDeadline(time.Now().Add(h.timeout + errorGrace)) // If the caller has gone, the read says so.
	hungUp := make(chan struct{})
	go func() {
		defer close(hungUp)
		_, _ = io.ReadFull(conn, make([]byte, 1))
		cancel()
	}()
	err := h.serve(ctx, request, func(item any) error {
		text, err := json.Marshal(item)
		if err != nil {
			return err
		}
		return out.Encode(reply{Item: text})
	})
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = errors.New("the daemon gave up after " + h.timeout.String() + ": " + err.Error())
	}
	_ = conn.SetReadDeadline(time.Now())
	<-hungUp
	return err
}
