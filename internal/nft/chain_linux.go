// Package nft builds nftables chains as plain values, and keeps tables of them in the kernel.
//
// Building changes nothing and needs no privilege. A Table or OwnedTable belongs
// to one goroutine at a time.
package nft

import (
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// TablePrefix starts the name of each table of ours.
const TablePrefix = "sprouttunnel-"

// A Chain is an nftables chain with its rules. Without a hook, only jumps reach it.
type Chain struct {
	Name     string
	Kind     nftables.ChainType
	Hook     *nftables.ChainHook
	Priority *nftables.ChainPriority
	Rules    [][]expr.Any
	// Sets are made before the chain, for its rules and those of later chains.
	Sets []*LeaseSet
	// MasqueradeTo, if set, ends the chain. Its rule comes a moment after the others.
	MasqueradeTo *PortRange
	// Unreadable marks a chain whose rules the library can write but not read back.
	Unreadable bool
}

func FilterChain(name string, hook *nftables.ChainHook) *Chain {
	return &Chain{Name: name, Kind: nftables.ChainTypeFilter, Hook: hook, Priority: nftables.ChainPriorityFilter}
}

func NatChain(name string, hook *nftables.ChainHook, priority *nftables.ChainPriority) *Chain {
	return &Chain{Name: name, Kind: nftables.ChainTypeNAT, Hook: hook, Priority: priority}
}

func (c *Chain) Add(clauses ...Clause) { c.Rules = append(c.Rules, slices.Concat(clauses...)) }

// Refuse rejects what matches. TCP gets a reset, which unlike ICMP is never
// rate-limited, so a connection always fails at once.
func (c *Chain) Refuse(code uint8, matches ...Clause) {
	match := slices.Concat(matches...)
	c.Add(match, TCP(), Reset())
	c.Add(match, Reject(code))
}

const (
	Prohibited = unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED
	NoRoute    = unix.NFT_REJECT_ICMPX_NO_ROUTE
)

func Prerouting(name string, priority nftables.ChainPriority) *Chain {
	c := FilterChain(name, nftables.ChainHookPrerouting)
	c.Priority = &priority
	return c
}

func Postrouting(name string, priority nftables.ChainPriority) *Chain {
	c := FilterChain(name, nftables.ChainHookPostrouting)
	c.Priority = &priority
	return c
}

// A LeaseSet is an nftables set that rules fill, and whose entries expire.
type LeaseSet struct {
	Name    string
	KeyType nftables.SetDatatype
	// Lease is how long an entry stays after its last renewal.
	Lease time.Duration
	// Permanent entries are there from the start.
	Permanent []nftables.SetElement
}

func (s *LeaseSet) Has(key Clause) Clause {
	return slices.Concat(key, Clause{&expr.Lookup{SourceRegister: 1, SetName: s.Name}})
}

func (s *LeaseSet) Lacks(key Clause) Clause {
	return slices.Concat(key, Clause{&expr.Lookup{SourceRegister: 1, SetName: s.Name, Invert: true}})
}

func (s *LeaseSet) Renew(key Clause) Clause {
	return slices.Concat(key, Clause{&expr.Dynset{SrcRegKey: 1, SetName: s.Name, Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: s.Lease}})
}
