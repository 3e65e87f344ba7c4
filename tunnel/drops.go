package tunnel

import "sync/atomic"

// A dropReason says why the loops discarded something. Sessions keep their own counts.
type dropReason int

const (
	dropSocketOverflow dropReason = iota
	dropSendFailed
	dropDeviceRead
	dropDeviceWrite
	dropNoRoute
	dropUnknownSession
	dropHandshakeBacklog
	dropHandshakeFailed
	dropForeignSource
	dropOverload
	dropDataCap
	dropReasons
)

// dropNames are keys in the status output and labels in the metrics.
var dropNames = [dropReasons]string{
	dropSocketOverflow:   "socket_overflow",
	dropSendFailed:       "send_failed",
	dropDeviceRead:       "interface_read_failed",
	dropDeviceWrite:      "interface_write_failed",
	dropNoRoute:          "no_route",
	dropUnknownSession:   "unknown_session",
	dropHandshakeBacklog: "handshake_backlog",
	dropHandshakeFailed:  "handshake_failed",
	dropForeignSource:    "foreign_source",
	dropOverload:         "overload",
	dropDataCap:          "data_cap",
}

// drops is safe for concurrent use.
type drops [dropReasons]atomic.Uint64

func (d *drops) add(reason dropReason, n int) {
	if n > 0 {
		d[reason].Add(uint64(n))
	}
}

func (d *drops) addTo(counts map[string]uint64) {
	for reason, name := range dropNames {
		counts[name] += d[reason].Load()
	}
}
