// Package speedtest measures a client's link to its relay, without the tunnel
// and through it: a transfer each way, and the delay of a call beside it.
//
// Both halves run the same code on two lanes of a session, so only an
// authenticated client can make the relay send, and the relay needs no other
// port. One half leaves by the link. The other goes to the relay's address
// inside the tunnel, whose queues see two ordinary flows. The transfer is
// package tcp's model of Linux's Cubic. docs/reference/speedtest.md gives the format.
//
// The protocol has no sockets and reads no clock, and belongs to one goroutine.
package speedtest

import (
	"cmp"
	"fmt"
	"time"

	"sprouttunnel/internal/api"
)

// The limits on a test's data, in both directions and with headers.
const (
	DefaultBytes = 100_000_000
	MinBytes     = 5_000_000
	MaxBytes     = 2_000_000_000
)

// Run has a client's daemon test its link. The first update says how much data
// it may use, and the last has the result.
var Run = api.Stream[Request, Update]{Name: "speedtest", Access: api.Members, Timeout: timeLimit + 2*time.Second}

// A Request asks for a test.
type Request struct {
	// MaxBytes is DefaultBytes if zero.
	MaxBytes int64 `json:"max_bytes,omitempty"`
}

// Limit returns the data that the request allows.
func (r Request) Limit() (int64, error) {
	limit := cmp.Or(r.MaxBytes, DefaultBytes)
	if limit < MinBytes || limit > MaxBytes {
		return 0, fmt.Errorf("the data limit is out of range: use %dMB to %dGB", MinBytes/1_000_000, MaxBytes/1_000_000_000)
	}
	return limit, nil
}

// An Update is a test's progress.
type Update struct {
	// Phase says, in words for people, what is being measured.
	Phase string `json:"phase"`
	// Done runs from 0 to 1.
	Done float64 `json:"done"`
	// MaxBytes is less than was asked for if a data plan is nearly used up.
	MaxBytes int64   `json:"max_bytes"`
	Result   *Result `json:"result,omitempty"`
}

// A Result is a public format, to which later releases only add. It holds no address.
type Result struct {
	// Link is the interface that was measured without the tunnel.
	Link      string  `json:"link"`
	Seconds   float64 `json:"seconds"`
	MaxBytes  int64   `json:"max_bytes"`
	UsedBytes int64   `json:"used_bytes"`
	Direct    Figures `json:"direct"`
	Tunnel    Figures `json:"tunnel"`
	// DownloadQueue and UploadQueue are the kinds of queue that the tunnel found, as in a status.Direction.
	DownloadQueue string `json:"download_queue,omitempty"`
	UploadQueue   string `json:"upload_queue,omitempty"`
	// Helps says that a call is clearly more prompt with the tunnel.
	Helps   bool   `json:"helps"`
	Summary string `json:"summary"`
}

// Figures are those of one half of a test. What could not be measured is absent.
type Figures struct {
	// IdleDelaySeconds is the call's delay with no transfer, in the worse direction.
	IdleDelaySeconds float64   `json:"idle_delay_seconds,omitempty"`
	Download         *Transfer `json:"download,omitempty"`
	Upload           *Transfer `json:"upload,omitempty"`
	// Failure says why something is absent.
	Failure string `json:"failure,omitempty"`
}

// A Transfer is a download or an upload, with a call beside it.
type Transfer struct {
	// BitsPerSecond counts the payload that TCP would have carried in the same packets.
	BitsPerSecond float64 `json:"bits_per_second"`
	// CallDelaySeconds is the 95th percentile of the age of the call's newest
	// frame, in the transfer's direction (Sprout paper, section 5.1).
	CallDelaySeconds float64 `json:"call_delay_seconds"`
	// DelayStillRising says that a longer transfer would have delayed the call more.
	DelayStillRising bool `json:"delay_still_rising"`
	// CutShort says that the data limit ended the transfer.
	CutShort bool `json:"cut_short"`
}
