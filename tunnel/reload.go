package tunnel

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"sprouttunnel/config"
)

// Reload applies a new configuration: a relay's peers, or a client's keys,
// endpoints and controller. Peers that did not change are not disturbed, and a
// removed peer is cut off before Reload returns. Any other change needs a
// restart, and is an error. After an error nothing has changed.
func (t *Tunnel) Reload(ctx context.Context, c *config.Config) error {
	return t.reloadWith(ctx, func(*config.Config) (*config.Config, error) { return c, nil })
}

// reloadWith applies what change makes of the configuration in force.
func (t *Tunnel) reloadWith(ctx context.Context, change func(*config.Config) (*config.Config, error)) error {
	t.reloading.Lock()
	defer t.reloading.Unlock()
	if t.closed {
		return errStopped
	}
	c, err := change(t.config.Load())
	if err != nil {
		return err
	}
	if err := checkRole(c); err != nil {
		return err
	}
	if changed := needRestart(t.config.Load(), c); len(changed) > 0 {
		return fmt.Errorf("%s: a reload cannot change %s: restart the tunnel, or undo that edit", c.Path, strings.Join(changed, ", "))
	}
	if err := t.role.reload(ctx, c); err != nil {
		return err
	}
	t.config.Store(c)
	return nil
}

// needRestart names the keys that differ and that only a start can apply.
func needRestart(old, next *config.Config) (keys []string) {
	if old.Role != next.Role {
		return []string{"role"}
	}
	fixed := func(key string, same bool) {
		if !same {
			keys = append(keys, key)
		}
	}
	fixed("interface", old.Interface == next.Interface)
	fixed("addresses", slices.Equal(old.Addresses, next.Addresses))
	fixed("remy_table", old.RemyTable == next.RemyTable)
	fixed("metrics", old.Metrics == next.Metrics)
	fixed("offload", old.DisableOffload == next.DisableOffload)
	if a, b := old.Relay, next.Relay; a != nil {
		fixed("private_key", old.PrivateKey == next.PrivateKey)
		fixed("listen_port", a.ListenPort == b.ListenPort)
		fixed("tcp_port", a.TCPPort == b.TCPPort)
		fixed("tcp_address", a.TCPAddress == b.TCPAddress)
		fixed("nat", a.NAT == b.NAT)
		fixed("dns", a.DNS == b.DNS)
		fixed("isolate_clients", a.IsolateClients == b.IsolateClients)
		fixed("block_link_local", a.BlockLinkLocal == b.BlockLinkLocal)
		fixed("recordings", a.RefuseRecordings == b.RefuseRecordings)
	}
	if a, b := old.Client, next.Client; a != nil {
		fixed("routes", slices.Equal(a.Routes, b.Routes))
		fixed("dns", slices.Equal(a.DNS, b.DNS))
		fixed("dns_mode", a.DNSMode == b.DNSMode)
		fixed("kill_switch", a.KillSwitch == b.KillSwitch)
		fixed("tcp_endpoints", slices.Equal(a.TCPEndpoints, b.TCPEndpoints))
		fixed("proxy", a.Proxy.URL().String() == b.Proxy.URL().String())
		fixed("share", a.Share == b.Share)
		fixed("multipath", a.Multipath == b.Multipath)
		fixed("exclude_interfaces", slices.Equal(a.ExcludeInterfaces, b.ExcludeInterfaces))
	}
	return keys
}
