package hostnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/nftables"
	nlsocket "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const killSwitchChain = "kill-switch"

// blockLeaks is the kill switch. It mirrors the routing rules: the longest
// prefix decides, and the tunnel wins a tie.
func (r clientRules) blockLeaks() *chain {
	c := &chain{name: killSwitchChain}
	c.add(outOn(r.device.name), accept())
	c.add(inOn(r.device.name), accept())
	c.add(outOn("lo"), accept())
	c.add(marked(Mark), accept())
	c.add(neighbourDiscovery(), accept())
	for _, name := range r.nested() {
		c.add(outOn(name), accept())
	}
	if len(r.dns) > 0 {
		r.blockLookups(c)
	}
	for _, p := range onLink {
		c.add(to(p), accept())
	}
	c.add(to(linkLocal6), accept())
	for bits := 128; bits >= 0; bits-- {
		for _, p := range r.prefixes {
			if p.Bits() == bits {
				c.refuse(prohibited, to(p))
			}
		}
		for _, lan := range r.connected {
			if lan.Prefix.Bits() == bits {
				c.add(outOn(lan.Interface), to(lan.Prefix), accept())
			}
		}
	}
	return c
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
