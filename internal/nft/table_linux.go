package nft

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/google/nftables"
	nlsocket "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// nftablesTimeout bounds the wait for the kernel, for which the library has no limit.
const nftablesTimeout = 5 * time.Second

// A Table keeps one table of ours in the kernel.
type Table struct {
	// Name follows TablePrefix.
	Name string
	// Family is inet unless it is set.
	Family    nftables.TableFamily
	installed []*Chain
}

func (f *Table) table() *nftables.Table {
	return &nftables.Table{Family: cmp.Or(f.Family, nftables.TableFamilyINet), Name: TablePrefix + f.Name}
}

// With runs use on a connection of its own, since an error sticks to one.
func With(use func(*nftables.Conn) error) error {
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(prepareSocket))
	if err != nil {
		return err
	}
	return errors.Join(use(conn), conn.CloseLasting())
}

// Ensure installs chains unless they are already there, whole. It reports
// whether something else had damaged the table.
func (f *Table) Ensure(chains []*Chain) (repaired bool, err error) {
	if len(chains) == 0 {
		return false, f.Remove()
	}
	err = With(func(conn *nftables.Conn) error {
		repaired = f.installed != nil && !f.intact(conn)
		if !repaired && reflect.DeepEqual(chains, f.installed) {
			return nil
		}
		return f.replace(conn, chains)
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EPROTONOSUPPORT) {
		err = fmt.Errorf("%w; SproutTunnel needs Linux 5.11 or later with nftables (`modprobe nf_tables`)", err)
	}
	if err != nil {
		return false, Explain("install nftables table "+f.table().Name, err)
	}
	f.installed = chains
	return repaired, nil
}

func (f *Table) intact(conn *nftables.Conn) bool {
	for _, c := range f.installed {
		if c.Unreadable {
			continue
		}
		rules, err := conn.GetRules(f.table(), &nftables.Chain{Name: c.Name})
		want := len(c.Rules)
		if c.MasqueradeTo != nil {
			want += len(Transports())
		}
		if err != nil || len(rules) != want {
			return false
		}
	}
	return true
}

// replace swaps the table in one transaction, so no packet meets half of it.
func (f *Table) replace(conn *nftables.Conn, chains []*Chain) error {
	table := f.table()
	conn.AddTable(table) // Deleting a table that is not there would fail the batch.
	conn.DelTable(table)
	if len(chains) > 0 {
		conn.AddTable(table)
	}
	if err := addChains(conn, table, chains); err != nil {
		return err
	}
	err := conn.Flush()
	for _, c := range chains {
		for _, transport := range Transports() {
			if c.MasqueradeTo != nil && err == nil {
				err = appendMasqueradeTo(table, c.Name, transport, *c.MasqueradeTo)
			}
		}
	}
	return err
}

// Remove looks first, since a kernel may lack a whole family.
func (f *Table) Remove() error {
	f.installed = nil
	if f.Family != 0 && With(func(conn *nftables.Conn) error {
		_, err := conn.ListTableOfFamily(f.table().Name, f.Family)
		return err
	}) != nil {
		return nil
	}
	if err := With(func(conn *nftables.Conn) error { return f.replace(conn, nil) }); err != nil {
		return Explain("delete nftables table "+f.table().Name, err)
	}
	return nil
}

func prepareSocket(c *nlsocket.Conn) error {
	// The kernel queues an answer for every rule of a batch before we read any.
	const room = 8 << 20
	return errors.Join(c.SetReadBuffer(room), c.SetWriteBuffer(room), c.SetDeadline(time.Now().Add(nftablesTimeout)))
}

func addChains(conn *nftables.Conn, table *nftables.Table, chains []*Chain) error {
	for _, c := range chains {
		for _, set := range c.Sets {
			if err := set.addTo(conn, table); err != nil {
				return err
			}
		}
		added := conn.AddChain(&nftables.Chain{Table: table, Name: c.Name, Type: c.Kind, Hooknum: c.Hook, Priority: c.Priority})
		for _, rule := range c.Rules {
			conn.AddRule(&nftables.Rule{Table: table, Chain: added, Exprs: rule})
		}
	}
	return nil
}

func (s *LeaseSet) addTo(conn *nftables.Conn, table *nftables.Table) error {
	const entries = 1 << 16 // One for each port.
	return conn.AddSet(&nftables.Set{Table: table, Name: s.Name, KeyType: s.KeyType, Dynamic: true, HasTimeout: true, Size: entries}, s.Permanent)
}

// Explain adds the usual remedy to an error from the kernel.
func Explain(action string, err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%s: %w; run as root or with CAP_NET_ADMIN", action, err)
	}
	return fmt.Errorf("%s: %w", action, err)
}

// Installed reports whether Ensure has put chains in the kernel.
func (f *Table) Installed() bool { return f.installed != nil }

// Rules reads a chain from the kernel. One that cannot be read has none.
func (f *Table) Rules(name string) (rules []*nftables.Rule) {
	_ = With(func(conn *nftables.Conn) (err error) {
		rules, err = conn.GetRules(f.table(), &nftables.Chain{Name: name})
		return err
	})
	return rules
}

// Elements reads a set from the kernel. One that cannot be read has none.
func (f *Table) Elements(set string) (elements []nftables.SetElement) {
	_ = With(func(conn *nftables.Conn) (err error) {
		elements, err = conn.GetSetElements(&nftables.Set{Table: f.table(), Name: set})
		return err
	})
	return elements
}
