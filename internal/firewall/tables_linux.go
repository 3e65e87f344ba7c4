package firewall

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/nft"
)

// A foreignTable is a copy of another program's table, of nftables or of iptables-legacy.
type foreignTable struct {
	name   string
	family nftables.TableFamily
	legacy bool
	chains []*foreignChain
	// sets holds those that a rule looks up, unless they could not be read.
	sets map[string][]nftables.SetElement
}

type foreignChain struct {
	table *foreignTable
	name  string
	// hook is nil unless this is a base chain that filters.
	hook       *nftables.ChainHook
	priority   nftables.ChainPriority
	dropPolicy bool
	rules      [][]expr.Any
	// unreadable means that the library could not decode one of the rules.
	unreadable bool
}

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyINet: "inet", nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6",
}

func (t *foreignTable) String() string { return familyNames[t.family] + " " + t.name }

func (t *foreignTable) serves(family int) bool {
	return t.family == nftables.TableFamilyINet || int(t.family) == family
}

func (t *foreignTable) chain(name string) *foreignChain {
	for _, c := range t.chains {
		if c.name == name {
			return c
		}
	}
	return nil
}

// readForeignTables copies the active IPv4 and IPv6 tables that are not ours.
func readForeignTables() (tables []*foreignTable, err error) {
	err = nft.With(func(conn *nftables.Conn) error {
		all, err := conn.ListTables()
		if err != nil {
			return err
		}
		chains, err := conn.ListChains()
		for _, t := range all {
			// The library leaves the flags in network byte order.
			dormant := binary.BigEndian.Uint32(nft.Native32(t.Flags))&unix.NFT_TABLE_F_DORMANT != 0
			if familyNames[t.Family] != "" && !dormant && !strings.HasPrefix(t.Name, nft.TablePrefix) {
				tables = append(tables, copyTable(conn, t, chains))
			}
		}
		return err
	})
	if err != nil {
		return nil, nft.Explain("list nftables chains", err)
	}
	return append(tables, readLegacyTables()...), nil
}

func copyTable(conn *nftables.Conn, table *nftables.Table, chains []*nftables.Chain) *foreignTable {
	t := &foreignTable{name: table.Name, family: table.Family, sets: map[string][]nftables.SetElement{}}
	for _, c := range chains {
		if c.Table.Name != table.Name || c.Table.Family != table.Family {
			continue
		}
		rules, err := conn.GetRules(table, c)
		copied := &foreignChain{table: t, name: c.Name, unreadable: err != nil}
		if c.Hooknum != nil && c.Priority != nil && c.Type != nftables.ChainTypeNAT {
			copied.hook, copied.priority = c.Hooknum, *c.Priority
			copied.dropPolicy = c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop
		}
		for _, rule := range rules {
			copied.rules = append(copied.rules, rule.Exprs)
			for _, e := range rule.Exprs {
				if lookup, ok := e.(*expr.Lookup); ok && t.sets[lookup.SetName] == nil {
					if elements, err := conn.GetSetElements(&nftables.Set{Table: table, Name: lookup.SetName}); err == nil {
						t.sets[lookup.SetName] = elements
					}
				}
			}
		}
		t.chains = append(t.chains, copied)
	}
	return t
}

// NATRules describes other programs' NAT rules. It numbers them, so that a reload of the same ones adds nothing.
func NATRules(family int) (found []string) {
	tables, _ := readForeignTables()
	for _, t := range tables {
		count := 0
		for _, c := range t.chains {
			for _, rule := range c.rules {
				if t.serves(family) && slices.ContainsFunc(rule, translates) {
					count++
					found = append(found, fmt.Sprintf("NAT rule %d of table %s", count, t))
				}
			}
		}
	}
	return found
}

func translates(e expr.Any) bool {
	switch e := e.(type) {
	case *expr.Masq, *expr.NAT:
		return true
	case *expr.Target:
		return slices.Contains([]string{"MASQUERADE", "SNAT", "DNAT", "NETMAP"}, e.Name)
	}
	return false
}
