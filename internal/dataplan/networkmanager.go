package dataplan

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	managerName     = "org.freedesktop.NetworkManager"
	managerPath     = "/org/freedesktop/NetworkManager"
	deviceInterface = managerName + ".Device"
	properties      = "org.freedesktop.DBus.Properties"

	// These are NMMetered's values. NetworkManager guesses yes for modems and for Android's tethering.
	meteredYes, meteredGuessYes uint32 = 1, 3

	busTimeout = 2 * time.Second
	// The bus starts after the daemon and may restart, so a connection is tried again after a
	// pause that doubles between these bounds. After that only a change of the links causes a try.
	firstBusRetry, lastBusRetry = 2 * time.Second, time.Minute
)

// watchNetworkManager reports the metered interfaces whenever they may have changed, until ctx
// ends. If NetworkManager stops, its last report stands, as its connections do.
func watchNetworkManager(ctx context.Context, linksChanged <-chan struct{}, report func(metered []string)) {
	for pause := firstBusRetry; ; pause = min(2*pause, 2*lastBusRetry) {
		if bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx)); err == nil {
			if followBus(ctx, bus, linksChanged, report) == nil {
				pause = firstBusRetry
			}
			_ = bus.Close()
		}
		var retry <-chan time.Time
		if pause <= lastBusRetry {
			retry = time.After(pause)
		}
		select {
		case <-ctx.Done():
			return
		case <-linksChanged:
		case <-retry:
		}
	}
}

// followBus returns nil once the connection has closed.
func followBus(ctx context.Context, bus *dbus.Conn, linksChanged <-chan struct{}, report func(metered []string)) error {
	signals := make(chan *dbus.Signal, 16)
	bus.Signal(signals)
	if err := errors.Join(
		bus.AddMatchSignalContext(ctx, dbus.WithMatchSender(managerName), dbus.WithMatchInterface(properties), dbus.WithMatchArg(0, deviceInterface)),
		bus.AddMatchSignalContext(ctx, dbus.WithMatchSender("org.freedesktop.DBus"), dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(0, managerName)),
	); err != nil {
		return err
	}
	for {
		if metered, err := askMetered(ctx, bus); err == nil {
			report(metered)
		}
		select {
		case <-linksChanged:
		case <-signals:
			for len(signals) > 0 {
				<-signals
			}
		case <-bus.Context().Done():
		}
		if !bus.Connected() {
			return nil
		}
	}
}

func askMetered(ctx context.Context, bus *dbus.Conn) (metered []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, busTimeout)
	defer cancel()
	var devices []dbus.ObjectPath
	if err := bus.Object(managerName, managerPath).CallWithContext(ctx, managerName+".GetDevices", dbus.FlagNoAutoStart).Store(&devices); err != nil {
		return nil, err
	}
	for _, path := range devices {
		var all map[string]dbus.Variant
		if bus.Object(managerName, path).CallWithContext(ctx, properties+".GetAll", dbus.FlagNoAutoStart, deviceInterface).Store(&all) != nil {
			continue // It has just been unplugged.
		}
		// A modem's Interface is its control port, and IpInterface the one that carries data.
		name, _ := all["Interface"].Value().(string)
		ipName, _ := all["IpInterface"].Value().(string)
		if flag := all["Metered"].Value(); flag == meteredYes || flag == meteredGuessYes {
			metered = append(metered, cmp.Or(ipName, name))
		}
	}
	return metered, ctx.Err()
}
