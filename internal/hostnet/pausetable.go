package hostnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/google/nftables"
	nlsocket "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A pauseTable is the table that lets a pause's traffic out. The kernel deletes
// it when its connection closes, so a crash ends a pause at once, and empties its
// gate on time, so a daemon that hangs cannot prolong one.
type pauseTable struct {
	conn   *nftables.Conn
	socket *nlsocket.Conn

	installed []*chain
	until     time.Time
}

var errNoOwnedTables = errors.New("a pause needs Linux 5.13 or later, so stop the tunnel and run `sprouttunnel unblock`")

// ensure removes the table if there are no chains.
func (p *pauseTable) ensure(chains []*chain, until time.Time) (err error) {
	if len(chains) == 0 {
		p.close()
		return nil
	}
	if until.Equal(p.until) && reflect.DeepEqual(chains, p.installed) {
		return nil
	}
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: tablePrefix + "pause"}
	if p.conn == nil {
		err = p.open(table)
	}
	if err == nil {
		err = p.fill(table, chains, until)
	}
	if err != nil {
		p.close()
		return explain("install nftables table "+table.Name, err)
	}
	p.installed, p.until = chains, until
	return nil
}

func (p *pauseTable) open(table *nftables.Table) (err error) {
	p.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *nlsocket.Conn) error {
		p.socket = c
		return prepareSocket(c)
	}))
	if err != nil {
		return err
	}
	if err = addOwnedTable(p.socket, table); errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w; %w", err, errNoOwnedTables)
	}
	return err
}

// fill replaces the rules and the gate's time in one transaction.
func (p *pauseTable) fill(table *nftables.Table, chains []*chain, until time.Time) error {
	p.conn.FlushTable(table)
	gate := &nftables.Set{Table: table, Name: pauseGate, KeyType: nftables.TypeNFProto, HasTimeout: true}
	err := p.conn.AddSet(gate, nil)
	p.conn.FlushSet(gate)
	if left := time.Until(until); left >= time.Millisecond { // A timeout of zero would never end.
		err = errors.Join(err, p.conn.SetAddElements(gate, []nftables.SetElement{
			{Key: []byte{unix.NFPROTO_IPV4}, Timeout: left}, {Key: []byte{unix.NFPROTO_IPV6}, Timeout: left},
		}))
	}
	if err = errors.Join(err, addChains(p.conn, table, chains), prepareSocket(p.socket)); err != nil {
		return err
	}
	return p.conn.Flush()
}

func (p *pauseTable) close() {
	if p.conn != nil {
		_ = p.conn.CloseLasting() // The descriptor is gone in any case.
	}
	*p = pauseTable{}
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
