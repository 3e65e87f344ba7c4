package testbed

import (
	"context"
	"net/netip"
	"time"
)

// A Load starts some traffic of a measurement. It returns a function that ends
// the traffic and says whether it broke. The context bounds only the starting.
type Load func(ctx context.Context, s *Stage) (stop func() error, err error)

// A Route is the way that a load takes: the client reaches the server at Address.
type Route struct {
	Client, Server *Host
	Address        netip.Addr
}

// Direction says which way data flows.
type Direction int

// Down is towards the client, and Up is from it.
const (
	Down Direction = iota
	Up
)

// A Stage is where loads run and report.
type Stage struct {
	Route Route
	// Call and Bulk are indexed by Direction.
	Call, Bulk [2]*Gauge

	scenario *Scenario
}

// Call is a voice call in both directions.
func Call(ctx context.Context, s *Stage) (func() error, error) {
	up, err := startStream(ctx, s.Route, Up, Voice, s.Call[Up])
	if err != nil {
		return nil, err
	}
	down, err := startStream(ctx, s.Route, Down, Voice, s.Call[Down])
	if err != nil {
		up.Stop()
		return nil, err
	}
	return func() error { up.Stop(); down.Stop(); return nil }, nil
}

// Download is a TCP transfer to the client.
func Download(ctx context.Context, s *Stage) (func() error, error) { return s.transfer(ctx, Down) }

// Upload is a TCP transfer from the client.
func Upload(ctx context.Context, s *Stage) (func() error, error) { return s.transfer(ctx, Up) }

// FloodDown is more UDP than the link can carry to the client.
func FloodDown(ctx context.Context, s *Stage) (func() error, error) { return s.flood(ctx, Down) }

// FloodUp is more UDP than the link can carry from the client.
func FloodUp(ctx context.Context, s *Stage) (func() error, error) { return s.flood(ctx, Up) }

func (s *Stage) transfer(ctx context.Context, d Direction) (func() error, error) {
	t, err := startTransfer(ctx, s.Route, d, s.scenario.congestionControl(), s.Bulk[d])
	if err != nil {
		return nil, err
	}
	return func() error { t.Stop(); return t.Err() }, nil
}

// maxFloodMbps is about what one core can send, a datagram at a time.
const maxFloodMbps = 1000.0

func (s *Stage) flood(ctx context.Context, d Direction) (func() error, error) {
	mbps := maxFloodMbps
	if t := s.scenario.links()[d].Trace; t != nil {
		peak := 1.0
		for at := time.Duration(0); at < s.scenario.Warmup+s.scenario.Duration; at += time.Second {
			peak = max(peak, t.Mbps(at, at+time.Second))
		}
		mbps = min(mbps, 1.5*peak) // The margin covers peaks within a second.
	}
	stream, err := startStream(ctx, s.Route, d, FloodOf(mbps), s.Bulk[d])
	if err != nil {
		return nil, err
	}
	return func() error { stream.Stop(); return nil }, nil
}
