package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/session"
)

// Reload applies a new configuration: a relay's peers, or any setting of a
// client's [client] and [links] tables and its key. Peers that did not change are not disturbed, and a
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
	t.history.SetEnabled(!c.DisableHistory)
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
		fixed("tcp_endpoints", (len(a.TCPEndpoints) == 0) == (len(b.TCPEndpoints) == 0)) // TCP has a path or none.
	}
	return keys
}

// reload changes the host first, since only that can be put back.
func (cl *client) reload(ctx context.Context, file *config.Config) error {
	trial, err := session.NewClient(cl.sessionConfig(file), clockNow())
	if err != nil {
		return err
	}
	trial.Close()
	cl.configuring.Lock()
	defer cl.configuring.Unlock()
	old, host, c := cl.settings.Load(), cl.host.Load(), cl.limited(file)
	if host == nil {
		return cl.finishReload(ctx, c)
	}
	if err := host.Configure(hostnet.OptionsOf(c)); err != nil {
		return fmt.Errorf("%s: the host does not take these settings: %w", c.Path, err)
	}
	if err := cl.finishReload(ctx, c); err != nil {
		return errors.Join(err, host.Configure(hostnet.OptionsOf(old)))
	}
	cl.file = file
	cl.meter.Load().Configure(file.Client)
	return nil
}

func (cl *client) finishReload(ctx context.Context, c *config.Config) error {
	if err := cl.reloadSession(ctx, c); err != nil {
		return err
	}
	old := cl.settings.Load()
	if cl.adopt(c); cl.tcp != nil {
		cl.reloadTCP(old, c)
	}
	return nil
}

// adopt keeps the earlier sources, whose open connections stay in the tunnel.
func (cl *client) adopt(c *config.Config) {
	sources := slices.Concat(c.Client.Routes, c.Addresses)
	for _, server := range c.Client.DNS {
		sources = append(sources, inet.Single(server))
	}
	if earlier := cl.sources.Load(); earlier != nil {
		sources = append(sources, slices.DeleteFunc(slices.Clone(*earlier), func(p netip.Prefix) bool { return slices.Contains(sources, p) })...)
	}
	cl.sources.Store(&sources)
	cl.settings.Store(c)
	cl.direct.Wake()
}
