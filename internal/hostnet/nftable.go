package hostnet

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	nlsocket "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// tablePrefix starts the name of each table of ours.
const tablePrefix = "sprouttunnel-"

// nftablesTimeout bounds the wait for the kernel, for which the library has no limit.
const nftablesTimeout = 5 * time.Second

// A chain is an nftables chain with its rules. Without a hook, only jumps reach it.
type chain struct {
	name     string
	kind     nftables.ChainType
	hook     *nftables.ChainHook
	priority *nftables.ChainPriority
	rules    [][]expr.Any
	// sets are made before the chain, for its rules and those of later chains.
	sets []*leaseSet
	// masqueradeTo, if set, ends the chain. Its rule comes a moment after the others.
	masqueradeTo *portRange
	// unreadable marks a chain whose rules the library can write but not read back.
	unreadable bool
}

func filterChain(name string, hook *nftables.ChainHook) *chain {
	return &chain{name: name, kind: nftables.ChainTypeFilter, hook: hook, priority: nftables.ChainPriorityFilter}
}

func natChain(name string, hook *nftables.ChainHook, priority *nftables.ChainPriority) *chain {
	return &chain{name: name, kind: nftables.ChainTypeNAT, hook: hook, priority: priority}
}

func (c *chain) add(clauses ...clause) { c.rules = append(c.rules, slices.Concat(clauses...)) }

// refuse rejects what matches. TCP gets a reset, which unlike ICMP is never
// rate-limited, so a connection always fails at once.
func (c *chain) refuse(code uint8, matches ...clause) {
	match := slices.Concat(matches...)
	c.add(match, tcp(), reset())
	c.add(match, reject(code))
}

const (
	prohibited = unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED
	noRoute    = unix.NFT_REJECT_ICMPX_NO_ROUTE
)

// A firewall keeps one role's table in the kernel.
type firewall struct {
	role role
	// bridge puts the table in that family, in place of inet.
	bridge    bool
	installed []*chain
}

func (f *firewall) table() *nftables.Table {
	t := &nftables.Table{Family: nftables.TableFamilyINet, Name: tablePrefix + string(f.role)}
	if f.bridge {
		t.Family = nftables.TableFamilyBridge
	}
	return t
}

// withNftables runs use on a connection of its own, since an error sticks to one.
func withNftables(use func(*nftables.Conn) error) error {
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(prepareSocket))
	if err != nil {
		return err
	}
	return errors.Join(use(conn), conn.CloseLasting())
}

// ensure installs chains unless they are already there, whole. It reports
// whether something else had damaged the table.
func (f *firewall) ensure(chains []*chain) (repaired bool, err error) {
	err = withNftables(func(conn *nftables.Conn) error {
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
		return false, explain("install nftables table "+f.table().Name, err)
	}
	f.installed = chains
	return repaired, nil
}

func (f *firewall) intact(conn *nftables.Conn) bool {
	for _, c := range f.installed {
		if c.unreadable {
			continue
		}
		rules, err := conn.GetRules(f.table(), &nftables.Chain{Name: c.name})
		want := len(c.rules)
		if c.masqueradeTo != nil {
			want += len(transports())
		}
		if err != nil || len(rules) != want {
			return false
		}
	}
	return true
}

// replace swaps the table in one transaction, so no packet meets half of it.
func (f *firewall) replace(conn *nftables.Conn, chains []*chain) error {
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
		for _, transport := range transports() {
			if c.masqueradeTo != nil && err == nil {
				err = appendMasqueradeTo(table, c.name, transport, *c.masqueradeTo)
			}
		}
	}
	return err
}

func (f *firewall) remove() error {
	if err := withNftables(func(conn *nftables.Conn) error { return f.replace(conn, nil) }); err != nil {
		return explain("delete nftables table "+f.table().Name, err)
	}
	f.installed = nil
	return nil
}

func prepareSocket(c *nlsocket.Conn) error {
	// The kernel queues an answer for every rule of a batch before we read any.
	const room = 8 << 20
	return errors.Join(c.SetReadBuffer(room), c.SetWriteBuffer(room), c.SetDeadline(time.Now().Add(nftablesTimeout)))
}

func addChains(conn *nftables.Conn, table *nftables.Table, chains []*chain) error {
	for _, c := range chains {
		for _, set := range c.sets {
			if err := set.addTo(conn, table); err != nil {
				return err
			}
		}
		added := conn.AddChain(&nftables.Chain{Table: table, Name: c.name, Type: c.kind, Hooknum: c.hook, Priority: c.priority})
		for _, rule := range c.rules {
			conn.AddRule(&nftables.Rule{Table: table, Chain: added, Exprs: rule})
		}
	}
	return nil
}
