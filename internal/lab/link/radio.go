package link

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// maxRadioTime bounds each of a radio's times.
const maxRadioTime = 5 * time.Second

// A Radio is the delays that a cellular link adds even when it has room to
// spare (3GPP TS 36.321 and 38.321). None but Primary costs capacity. The zero Radio adds none.
type Radio struct {
	// The phone may send a packet Grant after reporting it. It reports with each
	// transmission, and otherwise once every Request.
	Request, Grant time.Duration
	// Slot is the time from one turn of a time-division uplink to the next.
	Slot time.Duration
	// Errors is the chance that one try at a millisecond's block fails. Two
	// retries each take HARQ, and a third takes RLC. Later blocks wait.
	Errors    float64
	HARQ, RLC time.Duration
	// A phone that has been quiet for Inactivity listens once every DRX.
	Inactivity, DRX time.Duration
	// Primary, unless zero, is the share of the capacity that the phone has until a
	// packet has queued for Backlog (carrier aggregation). A zero Backlog is 50 ms.
	Primary float64
	Backlog time.Duration
}

// radios are typical settings, not those of any one network.
var radios = func() map[string]Radio {
	const ms = time.Millisecond
	return map[string]Radio{
		"none": {},
		"lte":  {Request: 20 * ms, Grant: 8 * ms, Errors: 0.1, HARQ: 8 * ms, RLC: 40 * ms, Inactivity: 100 * ms, DRX: 160 * ms},
		"nr":   {Request: 10 * ms, Grant: 5 * ms, Slot: 5 * ms, Errors: 0.1, HARQ: 5 * ms, RLC: 30 * ms, Inactivity: 100 * ms, DRX: 160 * ms},
	}
}()

// RadioNames lists the built-in radios.
func RadioNames() []string { return slices.Sorted(maps.Keys(radios)) }

func (r *Radio) times() map[string]*time.Duration {
	return map[string]*time.Duration{
		"request": &r.Request, "grant": &r.Grant, "slot": &r.Slot,
		"harq": &r.HARQ, "rlc": &r.RLC, "inactivity": &r.Inactivity, "drx": &r.DRX, "backlog": &r.Backlog,
	}
}

// ParseRadio reads a radio's name and any changes to it, such as
// "lte,request=40ms,errors=0.2". The empty name is "none".
func ParseRadio(spec string) (Radio, error) {
	items := strings.Split(strings.ToLower(strings.Join(strings.Fields(spec), "")), ",")
	r, known := radios[items[0]]
	if !known && items[0] != "" {
		return r, fmt.Errorf("unknown radio %q: use one of %s", items[0], strings.Join(RadioNames(), ", "))
	}
	times := r.times()
	for _, item := range items[1:] {
		var err error
		switch key, value, _ := strings.Cut(item, "="); {
		case key == "errors":
			r.Errors, err = strconv.ParseFloat(value, 64)
		case key == "primary":
			r.Primary, err = strconv.ParseFloat(value, 64)
		case times[key] != nil:
			*times[key], err = time.ParseDuration(value)
		default:
			return r, fmt.Errorf("unknown radio setting %q: use errors, primary, %s", key, strings.Join(slices.Sorted(maps.Keys(times)), ", "))
		}
		if err != nil {
			return r, fmt.Errorf("radio setting %q has a bad value: write it like request=40ms or errors=0.2", item)
		}
	}
	return r, r.validate()
}

func (r *Radio) validate() error {
	if !(r.Errors >= 0 && r.Errors <= 1) {
		return fmt.Errorf("the radio's errors=%v is out of range: use 0 to 1", r.Errors)
	}
	if !(r.Primary >= 0 && r.Primary <= 1) {
		return fmt.Errorf("the radio's primary=%v is out of range: use a share of the capacity, up to 1", r.Primary)
	}
	for name, d := range r.times() {
		if *d < 0 || *d > maxRadioTime {
			return fmt.Errorf("the radio's %s=%v is out of range: use 0s to %v", name, *d, maxRadioTime)
		}
	}
	return nil
}

// An airInterface is one direction of a Radio at work.
type airInterface struct {
	Radio
	uplink bool
	seed   uint64
	// activeAt is the last transmission in either direction, which may run on different goroutines.
	activeAt *atomic.Int64
	// lastReady is when the last packet of a downlink may join the queue.
	lastReady time.Duration
}

// readyAt returns when a packet that reaches the radio at the given time may
// join the queue, unless an earlier transmission reports it.
func (a *airInterface) readyAt(reached time.Duration) time.Duration {
	switch {
	case a.uplink:
		return nextMultiple(reached, a.Request) + a.Grant
	// On a long path the packets ahead are still on their way, and will keep the phone awake.
	case reached > max(time.Duration(a.activeAt.Load()), a.lastReady)+a.Inactivity:
		a.lastReady = nextMultiple(reached, a.DRX)
	default:
		a.lastReady = max(reached, a.lastReady)
	}
	return a.lastReady
}

// transmit returns when a block that is sent now gets through. Its fate depends
// only on the seed and the time, so two schemes meet the same failures.
func (a *airInterface) transmit(now time.Duration) time.Duration {
	a.activeAt.Store(int64(now))
	if a.uplink {
		now = nextMultiple(now, a.Slot)
	}
	if a.Errors == 0 {
		return now
	}
	tries := rand.NewPCG(a.seed, uint64(now.Milliseconds())*0x9e3779b97f4a7c15)
	for _, retry := range [...]time.Duration{a.HARQ, a.HARQ, a.RLC} {
		if float64(tries.Uint64()>>11)/(1<<53) >= a.Errors {
			break
		}
		now += retry
	}
	return now
}

func nextMultiple(t, period time.Duration) time.Duration {
	if period > 0 && t%period != 0 {
		t += period - t%period
	}
	return t
}
