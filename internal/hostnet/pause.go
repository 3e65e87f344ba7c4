package hostnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"github.com/google/nftables"
	nlsocket "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// PortalProbes are documentation addresses (RFC 5737, RFC 3849), for which only a captive portal answers.
var PortalProbes = []netip.Addr{netip.MustParseAddr("203.0.113.113"), netip.MustParseAddr("2001:db8:113::113")}

// PinSocket marks a socket as MarkSocket does, and keeps it to the named interface, if one is named.
func PinSocket(conn syscall.RawConn, link string) error {
	if err := setSocketMark(conn, Mark); err != nil || link == "" {
		return err
	}
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), link) })
	return errors.Join(controlErr, err)
}

// SetPaused sends new connections and DNS outside the tunnel, past the kill
// switch, or ends that. Connections inside the tunnel stay there. It returns
// once the host has changed, and must not be called during or after Close.
func (c *Client) SetPaused(paused bool) error {
	done := make(chan error, 1)
	c.mu.Lock()
	c.wantPaused, c.pauseCallers = paused, append(c.pauseCallers, done)
	c.mu.Unlock()
	c.watcher.poke()
	return <-done
}

// A pause is the state of SetPaused in the watcher's goroutine.
type pause struct {
	// callers wait for the present pass.
	callers []chan<- error
	// bypass owns the table that passes the kill switch.
	bypass *nftables.Conn
	err    error
}

// ensurePause is the first step of a pass.
func (c *Client) ensurePause() (bool, error) {
	c.mu.Lock()
	paused := c.wantPaused
	c.pause.callers, c.pauseCallers = c.pauseCallers, nil
	c.mu.Unlock()
	c.pause.err = nil
	if !paused {
		c.pause.closeBypass()
	} else if c.rules.killSwitch && c.pause.bypass == nil {
		c.pause.bypass, c.pause.err = openBypass(c.rules.device.name, c.options.Addresses)
	}
	paused = paused && c.pause.err == nil
	c.adapting, c.rules.paused = paused != c.rules.paused, paused
	return false, c.pause.err
}

// answerCallers is the last step of a pass.
func (p *pause) answerCallers() (bool, error) {
	for _, caller := range p.callers {
		caller <- p.err
	}
	return false, nil
}

func (p *pause) closeBypass() {
	if p.bypass != nil {
		_ = p.bypass.CloseLasting() // The descriptor is gone in any case.
		p.bypass = nil
	}
}

// pausedRules leave the tunnel only its own subnets, and the connections already in it.
func pausedRules(addresses []netip.Prefix) (rules []*netlink.Rule) {
	for _, p := range addresses {
		toSubnet, fromHost := newRule(familyOf(p.Addr()), firstPriority, routeTable), newRule(familyOf(p.Addr()), firstPriority+1, routeTable)
		toSubnet.Dst, fromHost.Src = toIPNet(p.Masked()), toIPNet(single(p.Addr()))
		rules = append(rules, toSubnet, fromHost)
	}
	return rules
}

// openBypass marks packets just before the kill switch sees them. The kill switch
// itself stays, and the kernel deletes this table when its connection closes, so
// a crash ends the bypass at once.
func openBypass(tunnel string, addresses []netip.Prefix) (*nftables.Conn, error) {
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: tablePrefix + "pause"}
	var socket *nlsocket.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *nlsocket.Conn) error {
		socket = c
		return c.SetDeadline(time.Now().Add(nftablesTimeout))
	}))
	if err != nil {
		return nil, explain("open the kill switch", err)
	}
	if err = addOwnedTable(socket, table); err == nil {
		for _, c := range []*chain{filterChain("output", nftables.ChainHookOutput), filterChain("forward", nftables.ChainHookForward)} {
			c.priority = nftables.ChainPriorityRef(*nftables.ChainPriorityFilter - 1)
			c.add(outOn(tunnel), accept())
			for _, p := range addresses {
				c.add(from(single(p.Addr())), accept())
			}
			c.add(marked(0), setMark())
			c.addTo(conn, table)
		}
		err = conn.Flush()
	}
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		err = fmt.Errorf("%w; that needs Linux 5.13 or later, so stop the tunnel and run `sprouttunnel unblock`", err)
	}
	if err != nil {
		return nil, errors.Join(explain("open the kill switch", err), conn.CloseLasting())
	}
	return conn, nil
}

// addOwnedTable sends the request itself, since the library drops a table's flags.
func addOwnedTable(socket *nlsocket.Conn, table *nftables.Table) error {
	const flagOwner = 2 // NFT_TABLE_F_OWNER
	attributes, err := nlsocket.MarshalAttributes([]nlsocket.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, flagOwner)},
	})
	if err != nil {
		return err
	}
	subsystem := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	if _, err = socket.SendMessages([]nlsocket.Message{
		{Header: nlsocket.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: nlsocket.Request}, Data: subsystem},
		{
			Header: nlsocket.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE, Flags: nlsocket.Request | nlsocket.Acknowledge | nlsocket.Create},
			Data:   append([]byte{byte(table.Family), unix.NFNETLINK_V0, 0, 0}, attributes...),
		},
		{Header: nlsocket.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: nlsocket.Request}, Data: subsystem},
	}); err == nil {
		_, err = socket.Receive()
	}
	return err
}
