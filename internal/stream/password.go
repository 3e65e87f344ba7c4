package stream

import (
	"context"
	"net/http"
	"sync/atomic"
)

// A passwordGate lets a proxy's password be refused only once, since directories
// lock an account after a few failures. Until the proxy has accepted it, one
// attempt at a time may send it. A nil gate admits everything.
type passwordGate struct {
	turn              chan struct{}
	accepted, refused atomic.Bool
}

func newPasswordGate() *passwordGate { return &passwordGate{turn: make(chan struct{}, 1)} }

func (g *passwordGate) isRefused() bool { return g != nil && g.refused.Load() }

// admit reports whether an attempt may send the password. Its turn ends with ctx.
func (g *passwordGate) admit(ctx context.Context) bool {
	if g != nil && !g.accepted.Load() {
		select {
		case g.turn <- struct{}{}:
			context.AfterFunc(ctx, func() { <-g.turn })
		case <-ctx.Done():
			return false
		}
	}
	return !g.isRefused()
}

// answered takes the status of the proxy's answer. Some refuse a password with 401.
func (g *passwordGate) answered(status int) {
	switch {
	case g == nil:
	case status == http.StatusProxyAuthRequired, status == http.StatusUnauthorized:
		g.refused.Store(true)
	case status == http.StatusOK:
		g.accepted.Store(true)
	}
}
