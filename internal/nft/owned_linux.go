package nft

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

// An OwnedTable cannot outlast its purpose. The kernel deletes it when its process
// ends, and closes its gate (see GateIsOpen) on time even if that process hangs.
type OwnedTable struct {
	// Name follows TablePrefix.
	Name string

	conn   *nftables.Conn
	socket *nlsocket.Conn

	installed []*Chain
	until     time.Time
}

// ErrNoOwnedTables means that the kernel is too old for an OwnedTable.
var ErrNoOwnedTables = errors.New("that needs Linux 5.13 or later")

// Ensure removes the table if there are no chains.
func (p *OwnedTable) Ensure(chains []*Chain, until time.Time) (err error) {
	if len(chains) == 0 {
		p.Close()
		return nil
	}
	if until.Equal(p.until) && reflect.DeepEqual(chains, p.installed) {
		return nil
	}
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: TablePrefix + p.Name}
	if p.conn == nil {
		err = p.open(table)
	}
	if err == nil {
		err = p.fill(table, chains, until)
	}
	if err != nil {
		p.Close()
		return Explain("install nftables table "+table.Name, err)
	}
	p.installed, p.until = chains, until
	return nil
}

func (p *OwnedTable) open(table *nftables.Table) (err error) {
	p.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *nlsocket.Conn) error {
		p.socket = c
		return prepareSocket(c)
	}))
	if err != nil {
		return err
	}
	if err = addOwnedTable(p.socket, table); errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w; %w", err, ErrNoOwnedTables)
	}
	return err
}

// fill replaces the rules and the gate's time in one transaction.
func (p *OwnedTable) fill(table *nftables.Table, chains []*Chain, until time.Time) error {
	p.conn.FlushTable(table)
	gate := &nftables.Set{Table: table, Name: gateSet, KeyType: nftables.TypeNFProto, HasTimeout: true}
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

// Close deletes the table.
func (p *OwnedTable) Close() {
	if p.conn != nil {
		_ = p.conn.CloseLasting() // The descriptor is gone in any case.
	}
	*p = OwnedTable{Name: p.Name}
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
