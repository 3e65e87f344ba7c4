package demo

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/dashboard"
	"sprouttunnel/internal/lab/testbed"
)

// socketVariable tells the copy of this program that testbed.Enter may start where to link the laptop's
// socket. The first copy keeps the dashboard, so that the browser starts outside any user namespace.
const socketVariable = "SPROUTTUNNEL_DEMO_SOCKET"

// RunDashboard runs only the tunnel's half of the demonstration, and shows it in
// the dashboard until ctx or the time ends. It may start the program again, as Run does.
func RunDashboard(ctx context.Context, o Options, out, notes io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	socket := os.Getenv(socketVariable)
	if socket == "" {
		dir, err := os.MkdirTemp("", "sprouttunnel-demo")
		if err != nil {
			return err
		}
		socket = filepath.Join(dir, "laptop.sock")
		if err := os.Setenv(socketVariable, socket); err != nil {
			return err
		}
		go serveDashboard(ctx, api.Client{Socket: socket}, out, notes)
	}
	defer func() { _, _ = os.Remove(socket), os.Remove(filepath.Dir(socket)) }()

	if err := testbed.Enter(); err != nil {
		return err
	}
	s, err := o.scenario()
	if err != nil {
		return err
	}
	tunnel, err := o.tunnel()
	if err != nil {
		return err
	}
	s.Via = func(ctx context.Context, n *testbed.Network) (client, relay *testbed.Process, err error) {
		if client, relay, err = tunnel(ctx, n); err == nil {
			err = os.Symlink(fmt.Sprintf("/proc/%d/root/run/sprouttunnel/%s.sock", client.PID(), config.DefaultInterface), socket)
		}
		return client, relay, err
	}
	fmt.Fprintf(notes, "A call and a download run through the tunnel on an emulated link, for up to %v.\n", o.Duration)
	if _, err := testbed.Measure(ctx, s); ctx.Err() == nil {
		return err
	}
	return nil
}

// serveDashboard waits for the daemon, so that a mistake in the options opens no browser.
func serveDashboard(ctx context.Context, daemon api.Client, out, notes io.Writer) {
	for _, err := daemon.Status(ctx); err != nil; _, err = daemon.Status(ctx) {
		if ctx.Err() != nil {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
	server, err := dashboard.Listen(dashboard.Options{Find: func() (api.Client, error) { return daemon, nil }, Demo: true})
	if err == nil {
		server.Announce(out, notes, true)
		err = server.Serve(ctx)
	}
	if err != nil {
		fmt.Fprintln(notes, "The dashboard failed:", err)
	}
}
