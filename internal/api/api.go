// Package api is the daemon's local API, which the commands, the dashboard and
// the notifier share. Everything in it is safe for concurrent use.
//
// A caller connects to a Unix socket and writes one line, "call NAME JSON". The
// daemon answers with lines of JSON, the last of which says that it is the last.
// Hanging up cancels the call. Status and pause keep the older lines that every
// release speaks; see released.go.
//
// The kernel says who the caller is. Root and the daemon's own user may call
// anything, members of Group what an endpoint's Access allows, and others nothing.
// No answer may hold a key.
package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

// Group is the Unix group whose members may use the daemon without sudo.
const Group = "sprouttunnel"

// defaultTimeout bounds a call that should be answered at once.
const defaultTimeout = 5 * time.Second

// Access says who may call an endpoint.
type Access int

// Each level includes those before it.
const (
	RootOnly Access = iota
	Members
)

// The errors of a call that did not reach its handler.
var (
	ErrNotRunning  = errors.New("sprouttunnel is not running")
	ErrDenied      = errors.New("permission denied")
	ErrOlderDaemon = errors.New("the running daemon is older than this program: restart it with `sudo systemctl restart sprouttunnel`")
)

// None is a request or an answer that has no content.
type None struct{}

// An Endpoint is an operation with one answer. Both ends use the same value.
// Requests and answers travel as JSON, to which later releases may only add.
type Endpoint[Request, Answer any] struct {
	Name   string
	Access Access
	// Timeout bounds the whole call. Zero means five seconds.
	Timeout time.Duration
}

// Handle has mux answer the endpoint. The caller sees the text of an error.
func (e Endpoint[Request, Answer]) Handle(mux *Mux, handle func(context.Context, Request) (Answer, error)) {
	Stream[Request, Answer](e).Handle(mux, func(ctx context.Context, request Request, send func(Answer) error) error {
		answer, err := handle(ctx, request)
		if err != nil {
			return err
		}
		return send(answer)
	})
}

// Call asks a daemon.
func (e Endpoint[Request, Answer]) Call(ctx context.Context, daemon Client, request Request) (answer Answer, err error) {
	err = Stream[Request, Answer](e).Call(ctx, daemon, request, func(a Answer) { answer = a })
	return answer, err
}

// A Stream is an operation that answers several times, as to show its progress.
type Stream[Request, Item any] Endpoint[Request, Item]

// Handle has mux answer the stream. Only one goroutine at a time may call send.
func (s Stream[Request, Item]) Handle(mux *Mux, handle func(ctx context.Context, request Request, send func(Item) error) error) {
	mux.handlers[s.Name] = handler{s.Access, s.timeout(), func(ctx context.Context, text []byte, send func(any) error) error {
		var request Request
		if err := json.Unmarshal(text, &request); err != nil {
			return fmt.Errorf("the daemon cannot read the request for %s: %w", s.Name, err)
		}
		return handle(ctx, request, func(item Item) error { return send(item) })
	}}
}

// Call passes each item to receive, and returns when the daemon has finished.
func (s Stream[Request, Item]) Call(ctx context.Context, daemon Client, request Request, receive func(Item)) error {
	text, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return daemon.call(ctx, s.Name, text, s.timeout(), func(text []byte) error {
		var item Item
		if err := json.Unmarshal(text, &item); err != nil {
			return fmt.Errorf("read the daemon's answer to %s: %w", s.Name, err)
		}
		receive(item)
		return nil
	})
}

func (s Stream[Request, Item]) timeout() time.Duration { return cmp.Or(s.Timeout, defaultTimeout) }

const (
	callPrefix = "call "
	// deniedLine is all that a stranger gets. It is not JSON, which a released
	// program would take for an empty status.
	deniedLine = "denied\n"
)

// A reply is one line of the answer to a call.
type reply struct {
	Item json.RawMessage `json:"item,omitempty"`
	Last bool            `json:"last,omitempty"`
	// Error is set on the last reply of a call that failed, and Code if it has one of the codes below.
	Error string `json:"error,omitempty"`
	Code  string `json:"code,omitempty"`
}

const (
	codeDenied  = "denied"
	codeUnknown = "unknown"
)
