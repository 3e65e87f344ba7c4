package saturator

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"sprouttunnel/internal/session"
)

// The limits of a recording.
const (
	// MaxDuration bounds the logs, which are kept in memory.
	MinDuration, MaxDuration = time.Second, 2 * time.Hour
	// MinData leaves room for a slow link's lead-in. MaxData is the most that
	// one direction can use and still fit a trace.
	MinData, MaxData = 5_000_000, 70_000_000_000
)

const (
	// reserve is the part of the data cap kept for handshakes and for the reports
	// that follow the stop, at their largest.
	reserve = 1_000_000
	// creditMargin carries the relay through its first round trips.
	creditMargin = 64 * fullSize
	// connectTimeout allows several handshakes on a slow link.
	connectTimeout = 10 * time.Second
	// drainTimeout bounds the wait for the end of the uplink's log. On one link the
	// log is behind the downlink's backlog, and gets longDrainTimeout unless interrupted.
	drainTimeout, longDrainTimeout = 10 * time.Second, time.Minute
	// giveUpAfter is a silence longer than most railway tunnels.
	giveUpAfter = 2 * time.Minute
)

// An Ending is why a recording stopped.
type Ending int

// The endings. A recording under way has none.
const (
	NotEnded Ending = iota
	TimeUp
	DataCap
	Interrupted
	RelayLost
)

func (e Ending) String() string {
	return [...]string{"under way", "the time was up", "the data cap was reached", "it was interrupted", "the relay was lost"}[e]
}

// Config describes a recording.
type Config struct {
	// Client gives the keys and the relay's addresses.
	Client session.ClientConfig
	// Duration is the length of the traces, after the LeadIn.
	Duration time.Duration
	// MaxData caps the bytes of both directions and both links together.
	MaxData int64
	// TwoLinks sends the reports on session.LaneFeedback.
	TwoLinks bool
}

// Validate reports a limit that is out of range.
func (c Config) Validate() error {
	if c.Duration < MinDuration || c.Duration > MaxDuration {
		return fmt.Errorf("duration %v is out of range: use %v to %v", c.Duration, MinDuration, MaxDuration)
	}
	if c.MaxData < MinData || c.MaxData > MaxData {
		return fmt.Errorf("the data cap is out of range: use %dMB to %dGB", MinData/1_000_000, MaxData/1_000_000_000)
	}
	return nil
}

// A Recorder is the client's end of one recording. Drive it like a session
// until Done.
type Recorder struct {
	client   client
	sessions []*session.Client // that of LaneRecord, then of LaneFeedback
	created  time.Duration
	err      error
	hurried  bool
	done     bool
}

// NewRecorder makes a Recorder that starts connecting at the first Poll.
func NewRecorder(c Config, now time.Duration) (*Recorder, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	if c.Client.RekeyInterval == 0 {
		// A handshake cannot cross a backlog of half a minute, so need as few as possible.
		c.Client.RekeyInterval = min(c.Duration+giveUpAfter, session.MaxRekeyInterval)
	}
	r := &Recorder{client: client{config: c}, created: now}
	lanes := []session.Lane{session.LaneRecord, session.LaneFeedback}
	if !c.TwoLinks {
		lanes = lanes[:1]
	}
	for _, lane := range lanes {
		c.Client.Lane, c.Client.Service = lane, &r.client
		s, err := session.NewClient(c.Client, now)
		if err != nil {
			return nil, err
		}
		r.sessions = append(r.sessions, s)
		c.Client.Endpoints = nil // the second lane waits to learn which relay the first has reached
	}
	return r, nil
}

// Poll writes one datagram to buf, which must hold session.MaxDatagram bytes,
// and says on which lane's link to send it. It returns 0 when there is none.
func (r *Recorder) Poll(now time.Duration, buf []byte) (int, session.Lane, netip.AddrPort) {
	r.advance(now)
	for i := 0; i < len(r.sessions) && !r.done; i++ {
		if n, to := r.sessions[i].Poll(now, buf); n > 0 {
			return n, session.LaneRecord + session.Lane(i), to.Remote
		}
	}
	return 0, 0, netip.AddrPort{}
}

// Receive takes a datagram from a lane's link, and overwrites it.
func (r *Recorder) Receive(arrived time.Duration, lane session.Lane, datagram []byte, from netip.AddrPort) {
	r.sessions[lane-session.LaneRecord].Receive(arrived, datagram, session.AddrPair{Remote: from}, nil)
}

// Deadline is when to call Poll next. It is valid once Poll has returned 0.
func (r *Recorder) Deadline() time.Duration {
	deadline := r.created + connectTimeout
	if c := &r.client; c.ending != NotEnded {
		deadline = r.drainEnd()
	} else if c.running() {
		deadline = min(c.endsAt(), c.heardAt+giveUpAfter)
	}
	for _, s := range r.sessions {
		deadline = min(deadline, s.Deadline())
	}
	return deadline
}

// Interrupt stops the load. The recording is Done once its last logs are in.
func (r *Recorder) Interrupt(now time.Duration) {
	r.client.stop(now, Interrupted)
	r.hurried = true
	r.done = r.done || !r.client.running()
}

func (r *Recorder) drainEnd() time.Duration {
	if r.hurried || r.client.twoLinks {
		return r.client.stoppedAt + drainTimeout
	}
	return r.client.stoppedAt + longDrainTimeout
}

// Done reports that the Result is final.
func (r *Recorder) Done() bool { return r.done }

func (r *Recorder) advance(now time.Duration) {
	c := &r.client
	switch {
	case r.done:
	case !c.running():
		r.err = r.connect(now)
		r.done = r.err != nil
	case c.lost || now >= c.heardAt+giveUpAfter:
		c.stop(now, RelayLost)
		r.done = true
	case c.ending != NotEnded:
		r.done = c.logged() >= c.stoppedAt-c.start || now >= r.drainEnd()
	case now >= c.endsAt():
		c.stop(c.endsAt(), TimeUp)
	}
}

// connect starts the recording once every lane has its keys.
func (r *Recorder) connect(now time.Duration) error {
	for i, s := range r.sessions {
		stats := s.Stats(now)
		switch {
		case stats.Refused != nil:
			return stats.Refused
		case stats.State == session.Connected:
			if i == 0 && len(r.sessions) > 1 {
				r.sessions[1].SetPaths(now, session.PathConfig{Endpoints: slices.Concat([]netip.AddrPort{stats.Endpoint}, r.client.config.Client.Endpoints)})
			}
		case now < r.created+connectTimeout:
			return nil
		case i == 0:
			return errors.New("the relay does not answer: `sprouttunnel doctor` can say why")
		default:
			return errors.New("the relay does not answer over the feedback interface: check that it is up and has a route to the relay")
		}
	}
	// The number only has to differ from that of the last recording.
	r.client.begin(now, 1+int64(uint32(now.Microseconds())), r.client.config.TwoLinks)
	return nil
}
