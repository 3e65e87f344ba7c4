package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/spf13/cobra"

	"sprouttunnel/internal/notify"
)

func newNotifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "notify",
		Short: "Send desktop notifications when the tunnel needs you",
		Long: `Watch the client, and notify this desktop session of a captive portal, a lost
relay, a move to a metered link, and a data cap that is near. Run it as yourself,
a member of the group sprouttunnel. It runs until stopped, and waits for a daemon
that is not running.`,
		Example: "  systemctl --user enable --now sprouttunnel-notify",
		Args:    onlyFlags,
	}
	findDaemon := daemonFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		bus, err := connectToSessionBus()
		if err != nil {
			return fmt.Errorf("cannot reach the desktop's session bus (%w): run this in a desktop session, without sudo", err)
		}
		defer bus.Close()
		return notify.Run(ctx, bus, fetchWhenFound(ctx, findDaemon), time.Tick(notify.PollInterval), cmd.ErrOrStderr())
	}
	return cmd
}

// connectToSessionBus starts no bus of its own, on which nobody would listen.
func connectToSessionBus() (*dbus.Conn, error) {
	bus, err := dbus.SessionBusPrivateNoAutoStartup()
	if err != nil {
		return nil, err
	}
	if err = bus.Auth(nil); err == nil {
		err = bus.Hello()
	}
	if err != nil {
		_ = bus.Close()
		return nil, err
	}
	return bus, nil
}
