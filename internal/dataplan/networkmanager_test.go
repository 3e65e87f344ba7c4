package dataplan

import (
	"bufio"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/prop"
)

// startBus runs a private bus at the address until stop is called.
func startBus(t *testing.T, address string) (stop func()) {
	if _, err := exec.LookPath("dbus-daemon"); err != nil && os.Getenv("CI") == "" {
		t.Skip("dbus-daemon is not installed")
	}
	file := filepath.Join(t.TempDir(), "bus.conf")
	must(t, os.WriteFile(file, []byte(`<busconfig><listen>`+address+`</listen><policy context="default">
		<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>`), 0o600))
	daemon := exec.Command("dbus-daemon", "--config-file", file, "--nofork", "--print-address")
	out, err := daemon.StdoutPipe()
	must(t, err)
	must(t, daemon.Start())
	stop = func() { _, _ = daemon.Process.Kill(), daemon.Wait() }
	t.Cleanup(stop)
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, err)
	return stop
}

// startManager plays NetworkManager with a modem, and Wi-Fi whose properties it returns.
func startManager(t *testing.T) *prop.Properties {
	bus, err := dbus.ConnectSystemBus()
	must(t, err)
	t.Cleanup(func() { _ = bus.Close() })
	export := func(path dbus.ObjectPath, name, ipName string, metered uint32) *prop.Properties {
		p, err := prop.Export(bus, path, prop.Map{deviceInterface: {
			"Interface": {Value: name}, "IpInterface": {Value: ipName}, "Metered": {Value: metered, Emit: prop.EmitTrue},
		}})
		must(t, err)
		return p
	}
	paths := []dbus.ObjectPath{managerPath + "/Devices/1", managerPath + "/Devices/2", managerPath + "/Devices/gone"}
	export(paths[0], "cdc-wdm0", "wwan0", meteredGuessYes)
	wifi := export(paths[1], "wlan0", "", 4)
	must(t, bus.ExportMethodTable(map[string]any{"GetDevices": func() ([]dbus.ObjectPath, *dbus.Error) { return paths, nil }}, managerPath, managerName))
	_, err = bus.RequestName(managerName, 0)
	must(t, err)
	return wifi
}

func TestNetworkManagersFlagIsFollowed(t *testing.T) {
	address := "unix:path=" + filepath.Join(t.TempDir(), "bus")
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
	stopBus := startBus(t, address)
	ctx, cancel := context.WithCancel(t.Context())
	reports, linksChanged, done := make(chan []string, 100), make(chan struct{}, 1), make(chan struct{})
	go func() {
		defer close(done)
		watchNetworkManager(ctx, linksChanged, func(metered []string) { reports <- metered })
	}()
	defer func() { cancel(); <-done }()
	expect := func(want ...string) {
		t.Helper()
		for timeout := time.After(20 * time.Second); ; {
			select {
			case got := <-reports:
				if slices.Equal(got, want) {
					return
				}
			case <-timeout:
				t.Fatalf("no report of %v", want)
			}
		}
	}
	wifi := startManager(t)
	expect("wwan0")
	wifi.SetMust(deviceInterface, "Metered", meteredYes)
	expect("wwan0", "wlan0")

	stopBus()
	startBus(t, address)
	startManager(t)
	signal(linksChanged)
	expect("wwan0")
}
