package hostnet

import (
	"errors"
	"fmt"
	"os"

	"github.com/godbus/dbus/v5"
)

const (
	connectivityCheck = "ConnectivityCheckEnabled"
	// networkManagerState is where NetworkManager keeps that setting across reboots.
	networkManagerState = "/var/lib/NetworkManager/NetworkManager-intern.conf"
)

var networkManager = busService{
	name: "org.freedesktop.NetworkManager", iface: "org.freedesktop.NetworkManager",
	path: "/org/freedesktop/NetworkManager", flags: dbus.FlagNoAutoStart,
}

// pauseConnectivityCheck turns NetworkManager's check off. The check binds to
// each physical interface, so the kill switch refuses it, and the desktop would
// then tell programs that they are offline. Letting it out would be a leak.
func (j *journal) pauseConnectivityCheck() error {
	err := networkManager.converse(func(nm busService) error {
		var enabled bool
		if err := nm.get(connectivityCheck, &enabled); err != nil || !enabled {
			return err
		}
		j.ConnectivityCheck = true
		_ = j.save() // Being offline is worse than a check that a crash leaves off.
		return nm.set(connectivityCheck, false)
	})
	if err != nil && !isAbsent(err) {
		return minorError{fmt.Errorf("the desktop may report no Internet: %w", err)}
	}
	return nil
}

func (j *journal) resumeConnectivityCheck() error {
	if !j.ConnectivityCheck {
		return nil
	}
	err := networkManager.converse(func(nm busService) error { return nm.set(connectivityCheck, true) })
	if isAbsent(err) {
		if _, err := os.Stat(networkManagerState); !errors.Is(err, os.ErrNotExist) {
			return nil // As at shutdown. The next start or unblock does it.
		}
	} else if err != nil {
		return err
	}
	j.ConnectivityCheck = false
	_ = j.save() // Resuming again would be harmless.
	return nil
}
