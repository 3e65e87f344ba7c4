package testbed_test

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/lab/trace"
)

func TestMain(m *testing.M) { testbed.RunTests(m.Run) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newHost(t *testing.T, name string) *testbed.Host {
	t.Helper()
	h, err := testbed.NewHost(name)
	must(t, err)
	t.Cleanup(h.Close)
	return h
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func steady(mbps float64) link.Config {
	return link.Config{Trace: trace.Constant(mbps), Delay: 20 * time.Millisecond}
}

func TestFilesArePrivateToAHost(t *testing.T) {
	t.Parallel()
	a, b := newHost(t, "a"), newHost(t, "b")
	for _, dir := range []string{"/etc", "/run", "/var/lib"} {
		path := dir + "/sprouttunnel-testbed-marker"
		must(t, a.WriteFile(path, []byte("mine")))
		if got, err := a.Run(t.Context(), "cat", path); got != "mine" {
			t.Errorf("a program on the host read %q from %s: %v", got, path, err)
		}
		if _, err := b.ReadFile(path); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("another host sees %s: %v", path, err)
		}
		if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("the machine sees %s: %v", path, err)
		}
	}
	if err := a.WriteFile(t.TempDir()+"/shared", nil); err == nil {
		t.Error("a host wrote to a directory that it shares with the machine")
	}
}

func TestANewHostHasNoNetwork(t *testing.T) {
	t.Parallel()
	h := newHost(t, "alone")
	must(t, h.Ping(within(t, time.Minute), netip.MustParseAddr("127.0.0.1"), 56))
	if err := h.Ping(within(t, 100*time.Millisecond), testbed.ServerAddress, 56); err == nil {
		t.Error("a host with no link reached another")
	}
}

func TestProcessesEndWithTheirHost(t *testing.T) {
	t.Parallel()
	h := newHost(t, "h")
	p, err := h.Start("sleep", "600")
	must(t, err)
	usage, err := p.Usage()
	must(t, err)
	if usage.CPU <= 0 || usage.PeakResident <= 0 {
		t.Errorf("a running process used %+v", usage)
	}
	h.Close()
	select {
	case <-p.Done():
	default:
		t.Error("the process outlived its host")
	}
	if _, err := h.Start("sleep", "600"); err == nil {
		t.Error("a closed host started a process")
	}
}

func TestLinksCarryBothFamilies(t *testing.T) {
	t.Parallel()
	for name, join := range map[string]func(a, b testbed.Port) error{
		"veth": testbed.Veth,
		"emulated": func(a, b testbed.Port) error {
			_, err := testbed.Emulate(a, b, steady(10), steady(10))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := newHost(t, "a"), newHost(t, "b")
			must(t, join(a.Port("x", "192.0.2.1/24", "2001:db8::1/64"), b.Port("y", "192.0.2.2/24", "2001:db8::2/64")))
			for _, to := range []string{"192.0.2.2", "2001:db8::2"} {
				must(t, a.Ping(within(t, time.Minute), netip.MustParseAddr(to), 1000))
			}
		})
	}
}

// A busy machine can only lower a rate and raise a delay, so the bounds that
// are tight here are the ones that it cannot break.
func TestMeasureObeysTheLink(t *testing.T) {
	t.Parallel()
	result, err := testbed.Measure(t.Context(), testbed.Scenario{
		Down: steady(4), Up: steady(2),
		Loads:  []testbed.Load{testbed.Call, testbed.Download},
		Warmup: time.Second, Duration: 2 * time.Second, Step: time.Second,
	})
	must(t, err)
	down, up := result.Down, result.Up
	if down.WireMbps < 2 || down.WireMbps > 4.05 || down.BulkMbps < 1 {
		t.Errorf("a 4 Mbit/s link carried %.2f Mbit/s, %.2f of it payload", down.WireMbps, down.BulkMbps)
	}
	if up.CallPacketP50Ms < 20 || up.CallMbps == 0 || up.BulkMbps != 0 {
		t.Errorf("the uplink, of 20 ms and with only a call: %+v", up)
	}
	if down.CallP95Ms < 100 {
		t.Errorf("a call behind Cubic in a deep queue waited only %v ms", down.CallP95Ms)
	}
	if got := len(down.Series.WireMbps); got != 3 {
		t.Errorf("three seconds gave %d steps", got)
	}
}

func TestMeasureExplainsAFailure(t *testing.T) {
	t.Parallel()
	dies := func(_ context.Context, n *testbed.Network) (client, relay *testbed.Process, err error) {
		relay, err = n.Relay.Start("sh", "-c", "echo last words >&2; exit 3")
		return nil, relay, err
	}
	for want, s := range map[string]testbed.Scenario{
		"last words":          {Duration: time.Hour, Via: dies},
		"modprobe tcp_absent": {Duration: time.Hour, CongestionControl: "absent", Loads: []testbed.Load{testbed.Upload}},
		"above zero":          {},
	} {
		if _, err := testbed.Measure(t.Context(), s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
