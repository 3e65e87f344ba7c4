package hostnet

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"
)

// busTimeout bounds one conversation on the system bus, which holds up the other steps.
const busTimeout = 2 * time.Second

var errNoBus = errors.New("cannot reach the system bus")

// A busService is a daemon's main object on the system bus.
type busService struct {
	name, iface string
	path        dbus.ObjectPath
	flags       dbus.Flags

	// These are set during a conversation.
	ctx    context.Context
	object dbus.BusObject
}

// converse connects anew, since the bus starts after us and may restart.
func (s busService) converse(use func(busService) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), busTimeout)
	defer cancel()
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return fmt.Errorf("%w: %w", errNoBus, err)
	}
	defer func() { _ = bus.Close() }()
	s.ctx, s.object = ctx, bus.Object(s.name, s.path)
	return use(s)
}

func (s busService) call(method string, args ...any) error {
	return s.describe(method, s.object.CallWithContext(s.ctx, s.iface+"."+method, s.flags, args...).Err)
}

func (s busService) get(property string, into any) error {
	return s.describe(property, s.object.CallWithContext(s.ctx, "org.freedesktop.DBus.Properties.Get", s.flags, s.iface, property).Store(into))
}

func (s busService) set(property string, value any) error {
	return s.describe(property, s.object.CallWithContext(s.ctx, "org.freedesktop.DBus.Properties.Set", s.flags, s.iface, property, dbus.MakeVariant(value)).Err)
}

func (s busService) describe(member string, err error) error {
	if err != nil {
		return fmt.Errorf("%s.%s: %w", s.iface, member, err)
	}
	return nil
}

func isBusError(err error, name string) bool {
	var refusal dbus.Error
	return errors.As(err, &refusal) && refusal.Name == name
}

// isAbsent reports that a service is not running.
func isAbsent(err error) bool {
	return errors.Is(err, errNoBus) || isBusError(err, "org.freedesktop.DBus.Error.ServiceUnknown") ||
		isBusError(err, "org.freedesktop.DBus.Error.NameHasNoOwner")
}
