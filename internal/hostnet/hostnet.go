// Package hostnet makes, keeps and undoes the tunnel's changes to the host:
// addresses, policy routes, sysctls, an nftables table and the resolver.
//
// Rules, routes and tables carry fixed names and numbers, so they can be found
// and removed with no other record. A value that we overwrite goes into a
// journal first. A host runs at most one client and one relay.
//
// The methods of Client and Relay are safe for concurrent use. Both work from
// goroutines of their own, so the whole process must be in the namespaces that
// they are to change.
package hostnet

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sys/unix"
)

// A role names one end's journal and nftables table.
type role string

const (
	roleClient role = "client"
	roleRelay  role = "relay"
)

// A Problem is a fault in the host's set-up, and its remedy.
type Problem struct{ What, Fix string }

func warn(log *zap.Logger, problems []Problem) {
	for _, p := range problems {
		log.Warn(p.What, zap.String("fix", p.Fix))
	}
}

// explain adds the usual remedy to an error from the kernel.
func explain(action string, err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%s: %w; run as root or with CAP_NET_ADMIN", action, err)
	}
	return fmt.Errorf("%s: %w", action, err)
}

// limited lets each message through five times a minute, since other programs
// decide how often we have something to repair.
func limited(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Minute, 5, 0)
	}))
}

// dump repeats a netlink listing that a concurrent change has interrupted.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}
