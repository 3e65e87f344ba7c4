package dnsproxy

import (
	"net/netip"
	"sync"
)

// A connection holds a goroutine, a socket and a buffer, and a query in progress
// holds as much for each server that it is waiting for.
// A client's share is enough for the burst of a browser restoring its tabs.
const (
	maxQueries              = 1024
	maxQueriesPerClient     = 128
	maxConnections          = 128
	maxConnectionsPerClient = 16
)

// A quota shares a number of places so that no client can take them all.
type quota struct {
	mu        sync.Mutex
	free      int
	perClient int
	held      map[netip.Addr]int
}

func newQuota(total, perClient int) *quota {
	return &quota{free: total, perClient: perClient, held: map[netip.Addr]int{}}
}

func (q *quota) take(client netip.Addr) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.free == 0 || q.held[client] == q.perClient {
		return false
	}
	q.free--
	q.held[client]++
	return true
}

func (q *quota) release(client netip.Addr) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.free++
	if q.held[client]--; q.held[client] == 0 {
		delete(q.held, client)
	}
}
