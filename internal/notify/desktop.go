package notify

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"

	"sprouttunnel/internal/status"
)

// These come from the Desktop Notifications Specification.
const (
	serverName                     = "org.freedesktop.Notifications"
	serverPath                     = "/org/freedesktop/Notifications"
	urgencyNormal, urgencyCritical = byte(1), byte(2)
	serverChoosesTimeout           = int32(-1)
)

// callTimeout leaves the bus time to start a server.
const callTimeout = 5 * time.Second

var markup = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// A desktop keeps the screen's notifications in step with the notices.
type desktop struct {
	server dbus.BusObject
	shown  map[topic]notification
}

type notification struct {
	id      uint32
	summary string
}

func newDesktop(bus *dbus.Conn) *desktop {
	return &desktop{bus.Object(serverName, serverPath), map[topic]notification{}}
}

// show withdraws what no longer holds, and sends what is new. What it could not send is still new at the next call.
func (d *desktop) show(ctx context.Context, notices map[topic]notice) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for about, old := range d.shown {
		if notices[about] == (notice{}) {
			d.server.CallWithContext(ctx, serverName+".CloseNotification", 0, old.id) // It fails if the user has closed it.
			delete(d.shown, about)
		}
	}
	for about, n := range notices {
		if n.summary == d.shown[about].summary {
			continue
		}
		id, err := d.send(ctx, d.shown[about].id, n)
		if err != nil {
			return fmt.Errorf("the desktop takes no notification: %w", err)
		}
		d.shown[about] = notification{id, n.summary}
	}
	return nil
}

func (d *desktop) send(ctx context.Context, replaces uint32, n notice) (id uint32, err error) {
	var capabilities []string
	if err := d.server.CallWithContext(ctx, serverName+".GetCapabilities", 0).Store(&capabilities); err != nil {
		return 0, err
	}
	body, urgency := status.Printable(n.body), urgencyNormal
	if slices.Contains(capabilities, "body-markup") {
		body = markup.Replace(body)
	}
	if n.urgent {
		urgency = urgencyCritical
	}
	hints := map[string]dbus.Variant{"urgency": dbus.MakeVariant(urgency), "category": dbus.MakeVariant("network")}
	err = d.server.CallWithContext(ctx, serverName+".Notify", 0,
		"SproutTunnel", replaces, "network-vpn", status.Printable(n.summary), body, []string{}, hints, serverChoosesTimeout).Store(&id)
	return id, err
}
