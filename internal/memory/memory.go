// Package memory shares a bounded amount of memory among the holders of packets.
//
// A Budget is safe for concurrent use, and an Account is not.
package memory

import "sync/atomic"

// Grant is the step in which an Account draws on a Budget. The first is free,
// so that no Account can be starved by the others.
const Grant = 64 << 10

// A Budget is bytes that several accounts share.
type Budget struct{ left atomic.Int64 }

// NewBudget returns a Budget of the given size.
func NewBudget(bytes int64) *Budget {
	b := new(Budget)
	b.left.Store(bytes)
	return b
}

// Left returns the bytes that no account holds.
func (b *Budget) Left() int64 { return b.left.Load() }

// An Account is one holder's use of memory.
type Account struct {
	budget               *Budget
	limit, used, granted int
}

// NewAccount returns an Account for up to limit bytes. A nil budget leaves it only that bound.
func NewAccount(budget *Budget, limit int) Account { return Account{budget: budget, limit: limit} }

// Used returns the bytes in use.
func (a *Account) Used() int { return a.used }

// Use records bytes as in use. The holder then releases some until the rest is Covered.
func (a *Account) Use(bytes int) { a.used += bytes }

// Covered reports whether the memory in use is allowed, drawing more if need be.
func (a *Account) Covered() bool {
	if a.used > a.limit {
		return false
	}
	if a.budget == nil || a.used <= Grant+a.granted {
		return true
	}
	// No account may hold more than is left, which keeps room for latecomers.
	if a.budget.left.Add(-Grant) < int64(a.granted) {
		a.budget.left.Add(Grant)
		return false
	}
	a.granted += Grant
	return true
}

// Release records bytes as no longer in use.
func (a *Account) Release(bytes int) {
	a.used -= bytes
	for a.granted > 0 && a.used < a.granted-Grant/2 {
		a.granted -= Grant
		a.budget.left.Add(Grant)
	}
}
