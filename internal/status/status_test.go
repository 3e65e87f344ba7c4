package status

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// snapshotV1 has every field of version 1, none of which may ever change.
const snapshotV1 = `{"version":1,"release":"1.0","role":"client","interface":"sprout0","public_key":"A","addresses":["10.9.0.2/24"],
"listen":":1","uptime_seconds":3725.5,"dns":"resolved","kill_switch":true,"drops":{"malformed":2,"never":0},"peers":[{
"name":"relay","public_key":"B","addresses":["10.9.0.1/32"],"state":"connected","endpoint":"192.0.2.1:51900","controller":"sprout",
"profile":"balanced","handshake_age_seconds":12,"rtt_seconds":0.048,"path_mtu":1500,"queued_bytes":2800,
"send":{"forecast_bits_per_second":4200000,"actual_bits_per_second":999960,"queue_delay_seconds":0.0031,"loss":0,"bytes":999,"packets":3},
"receive":{"forecast_bits_per_second":11500000,"actual_bits_per_second":640,"queue_delay_seconds":0.021,"loss":0.012,"bytes":1500000000,"packets":4},
"drops":{"queue":7},"flows":[{"protocol":"tcp","source":"10.9.0.2:5","destination":"192.0.2.7:443","bytes":12345,"queued_bytes":1}]}]}`

func example(t *testing.T) Snapshot {
	s, err := ReadJSON(strings.NewReader(snapshotV1))
	must(t, err)
	return s
}

func TestJSONKeepsItsFields(t *testing.T) {
	var out bytes.Buffer
	must(t, WriteJSON(&out, example(t), true))
	var got, want any
	must(t, errors.Join(json.Unmarshal(out.Bytes(), &got), json.Unmarshal([]byte(snapshotV1), &want)))
	if !reflect.DeepEqual(got, want) {
		t.Errorf("wrote %s", &out)
	}
	if _, err := ReadJSON(strings.NewReader(`{"version":2,"peers":0}`)); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestJSONNamesRepairsCounts(t *testing.T) {
	s := example(t)
	s.Peers[0].Repair = Repair{Resent: 1, Copied: 2, Discarded: 3}
	var out bytes.Buffer
	must(t, WriteJSON(&out, s, false))
	if want := `"repair":{"resent":1,"copied":2,"abandoned":0,"discarded":3}`; !strings.Contains(out.String(), want) {
		t.Errorf("wrote %s", &out)
	}
}

func TestText(t *testing.T) {
	const want = `sprout0: client, up 1h2m5s
  addresses    10.9.0.2/24
  listening    :1
  dns          resolved
  kill switch  on
  drops        malformed 2

relay: connected
  addresses       10.9.0.1/32
  endpoint        192.0.2.1:51900
  last handshake  12s ago
  controller      sprout, balanced
  round trip      48 ms
  path MTU        1500
                  send           receive
  forecast        4.2 Mbit/s     11.5 Mbit/s
  actual          1.0 Mbit/s     640 bit/s
  queueing delay  3.1 ms         21 ms
  loss            0.0%           1.2%
  data used       999 B          1.5 GB
  queued here     2.8 kB
  drops           queue 7
  busiest flows   tcp 10.9.0.2:5 > 192.0.2.7:443, 12.3 kB
`
	if got := render(example(t), nil); got != want {
		t.Errorf("got:\n%s", got)
	}
}

func FuzzSnapshot(f *testing.F) {
	f.Add([]byte(snapshotV1))
	f.Add([]byte(`{"peers":[{"name":"\u001b[2J","handshake_age_seconds":-1e300,"rtt_seconds":1e308}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, _ := ReadJSON(bytes.NewReader(data))
		if text := render(s, record(nil, s)); strings.ContainsAny(text, "\x1b\r\a") {
			t.Errorf("a control character reaches the terminal: %q", text)
		}
	})
}

var errNotRunning = errors.New("not running")

func TestWatchDrawsHistoryAndOutlastsARestart(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	calls := 0
	fetch := func() (Snapshot, error) {
		s := example(t)
		s.Peers[0].Send.ActualBitsPerSecond = float64(calls % 8)
		switch calls++; calls {
		case 3:
			return Snapshot{}, errNotRunning
		case 8*graphWidth + 1:
			cancel()
		}
		return s, nil
	}
	var out strings.Builder
	must(t, Watch(ctx, &out, fetch, time.Microsecond, false))
	for _, want := range []string{"not running", "  " + strings.Repeat("▁▂▃▄▅▆▇█", graphWidth/8) + " peak 7 bit/s"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q is missing", want)
		}
	}
	fail := func() (Snapshot, error) { return Snapshot{}, errNotRunning }
	if err := Watch(t.Context(), &out, fail, time.Microsecond, false); !errors.Is(err, errNotRunning) {
		t.Errorf("with no daemon: %v", err)
	}
}

func TestCrop(t *testing.T) {
	if got := crop("▁▂▃▄▅▆▇█▁▂▃▄▅▆▇█\nb\nc\nd\n", 14, 3); got != "▁▂▃▄▅▆▇█▁▂▃▄▅▆\nb\n(2 more lines)\n" {
		t.Errorf("got %q", got)
	}
}
