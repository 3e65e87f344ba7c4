package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Kind is a sort of traffic.
type Kind string

// The kinds of load.
const (
	// Call sends a frame every 20 ms each way, at a tenth of the capacity up to 0.5 Mbit/s.
	Call Kind = "call"
	// Video is a two-way call of 2.5 Mbit/s with key frames. It gives the call's figures.
	Video     Kind = "video"
	VideoDown Kind = "video-down"
	VideoUp   Kind = "video-up"
	// WebRTCDown and WebRTCUp are a call that adapts as Chromium's does, with a picture
	// of up to 2.5 Mbit/s that way. Its voice goes both ways, and gives the call's figures.
	WebRTCDown Kind = "webrtc-down"
	WebRTCUp   Kind = "webrtc-up"
	// Download and Upload are endless Cubic transfers.
	Download Kind = "download"
	Upload   Kind = "upload"
	// Web fetches 500 kB over one connection after each second of silence.
	Web Kind = "web"
	// Browse fetches 50 kB over a new connection, twice a second.
	Browse Kind = "browse"
	// Site fetches 75 kB over each of 20 new connections, after each second of silence.
	Site Kind = "site"
	// Chatter sends 40 bytes each way, once a second.
	Chatter Kind = "chatter"
	// Cross and CrossUp are Cubic transfers beside the tunnel, in the same carrier queue.
	Cross   Kind = "cross"
	CrossUp Kind = "cross-up"
	// FloodDown and FloodUp send UDP at four times the capacity, whatever happens to it.
	FloodDown Kind = "flood-down"
	FloodUp   Kind = "flood-up"
	// Idle sends nothing.
	Idle Kind = "idle"
)

// Kinds lists every kind of load.
var Kinds = []Kind{
	Call, Video, VideoDown, VideoUp, WebRTCDown, WebRTCUp, Download, Upload, Web, Browse, Site, Chatter, Cross, CrossUp, FloodDown, FloodUp, Idle,
}

// The limits of a run's traffic.
const (
	MaxFlows    = 256
	MaxLoadMbps = 10_000.0
)

// A Load is one source of traffic.
type Load struct {
	Kind Kind
	// Flows is the number of TCP connections; 0 means one.
	Flows int
	// Mbps, if set, is the rate of a call, a video or a flood.
	Mbps float64
	// Start and Stop count from the start of the warm-up. A Stop of 0 is never.
	Start, Stop time.Duration
	// background gives the laptop's packets of a transfer the lower-effort DSCP. It then gives Cross's figures.
	background bool
}

// ParseLoads reads a list such as "call,download,cross@10s-30s" or "web@5s".
func ParseLoads(list string) ([]Load, error) {
	var loads []Load
	for item := range strings.SplitSeq(strings.ToLower(list), ",") {
		name, times, timed := strings.Cut(item, "@")
		load := Load{Kind: Kind(strings.TrimSpace(name))}
		if timed {
			start, stop, stops := strings.Cut(times, "-")
			var err error
			if load.Start, err = time.ParseDuration(strings.TrimSpace(start)); err == nil && stops {
				if load.Stop, err = time.ParseDuration(strings.TrimSpace(stop)); err == nil && load.Stop == 0 {
					return nil, fmt.Errorf("load %q must stop after it starts", item)
				}
			}
			if err != nil {
				return nil, fmt.Errorf("load %q has a bad time: write it like cross@10s or cross@10s-30s", item)
			}
		}
		loads = append(loads, load)
	}
	return loads, validateLoads(loads)
}

// String returns the load as ParseLoads reads it, without its flows and rate.
func (l Load) String() string {
	switch {
	case l.Stop > 0:
		return fmt.Sprintf("%s@%v-%v", l.Kind, l.Start, l.Stop)
	case l.Start > 0:
		return fmt.Sprintf("%s@%v", l.Kind, l.Start)
	default:
		return string(l.Kind)
	}
}

// IsCall reports whether the kind gives the call's figures.
func (k Kind) IsCall() bool {
	return k == Call || k == Video || k == VideoDown || k == VideoUp || k.isWebRTC()
}

func (k Kind) isWebRTC() bool { return k == WebRTCDown || k == WebRTCUp }

// ways returns the directions in which the kind sends its data.
func (k Kind) ways() []way {
	switch k {
	case Call, Video, Chatter:
		return []way{down, up}
	case VideoUp, WebRTCUp, Upload, CrossUp, FloodUp:
		return []way{up}
	case VideoDown, WebRTCDown, Download, Web, Browse, Site, Cross, FloodDown:
		return []way{down}
	default:
		return nil
	}
}

func (l Load) end() time.Duration { return cmp.Or(l.Stop, never) }

func validateLoads(loads []Load) error {
	flows := 0
	for i, l := range loads {
		flows += max(1, l.Flows)
		switch {
		case !slices.Contains(Kinds, l.Kind):
			return fmt.Errorf("unknown load %q: use any of %s", l.Kind, KindNames())
		case l.Flows < 0 || l.Flows > MaxFlows || flows > MaxFlows:
			return fmt.Errorf("the number of flows is out of range: use 1 to %d in all", MaxFlows)
		case !(l.Mbps >= 0 && l.Mbps <= MaxLoadMbps):
			return fmt.Errorf("the rate of %s is out of range: use at most %v Mbit/s", l.Kind, MaxLoadMbps)
		case l.Start < 0 || l.Start > MaxDuration || l.end() <= l.Start:
			return fmt.Errorf("load %s must start between 0s and %v, and stop after it starts", l, MaxDuration)
		}
		if j := slices.IndexFunc(loads[:i], l.sharesCallWith); j >= 0 {
			return fmt.Errorf("loads %s and %s would both give the call's figures: choose one", loads[j], l)
		}
	}
	return nil
}

func (l Load) sharesCallWith(other Load) bool {
	sameWay := slices.ContainsFunc(l.Kind.ways(), func(w way) bool { return slices.Contains(other.Kind.ways(), w) })
	sameWay = sameWay || l.Kind.isWebRTC() || other.Kind.isWebRTC()
	return l.Kind.IsCall() && other.Kind.IsCall() && sameWay && l.Start < other.end() && other.Start < l.end()
}

// KindNames returns the kinds as a list for people to read.
func KindNames() string {
	names := make([]string, len(Kinds))
	for i, k := range Kinds {
		names[i] = string(k)
	}
	return strings.Join(names, ", ")
}
