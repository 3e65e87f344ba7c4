package metrics

import (
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"sprouttunnel/internal/status"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func snapshot() status.Snapshot {
	return status.Snapshot{
		Release: "1.0", Role: status.RoleRelay, Interface: "sprout0", UptimeSeconds: 5, Drops: map[string]uint64{"stranger": 6},
		DataPlans: []status.DataPlan{{Name: "enx*", UsedBytes: 18, CapBytes: 19}},
		Peers: []status.Peer{
			{Name: "a\"} 1\nb", State: status.StateWaiting},
			{
				Name: "x", State: status.StateConnected, Endpoint: "192.0.2.77:1", HandshakeAgeSeconds: new(7.0),
				RTTSeconds: 0.05, PathMTU: 1500, QueuedBytes: 9, Drops: map[string]uint64{"queue": 10},
				Send:    status.Direction{ForecastBitsPerSecond: 8000, ActualBitsPerSecond: 800, QueueDelaySeconds: 0.02},
				Receive: status.Direction{Loss: 0.25, Bytes: 11, Packets: 12},
				Repair:  status.Repair{Resent: 14, Copied: 15, Abandoned: 16, Discarded: 17},
				Paths:   []status.Path{{Name: "wl\"0", State: "standby", RTTSeconds: 0.5, Send: status.Direction{ActualBitsPerSecond: 80, Bytes: 13}}},
			},
		},
	}
}

// These series are a public interface.
const want = `sprouttunnel_info{interface="sprout0",release="1.0",role="relay"} 1
sprouttunnel_uptime_seconds 5
sprouttunnel_drops_total{reason="stranger"} 6
sprouttunnel_peer_connected{peer="a\"} 1\nb"} 0
sprouttunnel_data_used_bytes{plan="enx*"} 18
sprouttunnel_data_cap_bytes{plan="enx*"} 19
sprouttunnel_peer_connected{peer="x"} 1
sprouttunnel_peer_drops_total{peer="x",reason="queue"} 10
sprouttunnel_peer_repair_packets_total{action="resent",peer="x"} 14
sprouttunnel_peer_repair_packets_total{action="copied",peer="x"} 15
sprouttunnel_peer_repair_packets_total{action="abandoned",peer="x"} 16
sprouttunnel_peer_repair_packets_total{action="discarded",peer="x"} 17
sprouttunnel_peer_handshake_age_seconds{peer="x"} 7
sprouttunnel_peer_rtt_seconds{peer="x"} 0.05
sprouttunnel_peer_path_mtu_bytes{peer="x"} 1500
sprouttunnel_peer_queued_bytes{peer="x"} 9
sprouttunnel_peer_forecast_bytes_per_second{direction="send",peer="x"} 1000
sprouttunnel_peer_actual_bytes_per_second{direction="send",peer="x"} 100
sprouttunnel_peer_queue_delay_seconds{direction="send",peer="x"} 0.02
sprouttunnel_peer_loss_ratio{direction="receive",peer="x"} 0.25
sprouttunnel_peer_bytes_total{direction="receive",peer="x"} 11
sprouttunnel_peer_packets_total{direction="receive",peer="x"} 12
sprouttunnel_path_state{path="wl\"0",peer="x",state="standby"} 1
sprouttunnel_path_rtt_seconds{path="wl\"0",peer="x"} 0.5
sprouttunnel_path_actual_bytes_per_second{direction="send",path="wl\"0",peer="x"} 10
sprouttunnel_path_bytes_total{direction="send",path="wl\"0",peer="x"} 13
# TYPE process_resident_memory_bytes gauge
`

func TestScrape(t *testing.T) {
	server, err := Listen("127.0.0.1:0", snapshot)
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	response, err := http.Get("http://" + server.Addr().String() + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(want) {
		if !strings.Contains(string(page), "\n"+line) {
			t.Errorf("missing: %s", line)
		}
	}
	for _, declared := range regexp.MustCompile(`# TYPE (sprouttunnel_\w+) (\w+)`).FindAllStringSubmatch(string(page), -1) {
		if name, kind := declared[1], declared[2]; strings.HasSuffix(name, "_total") != (kind == "counter") {
			t.Errorf("%s is a %s", name, kind)
		}
	}
	if strings.Contains(string(page), "192.0.2.77") {
		t.Error("a peer's address is exposed")
	}
	if _, err := Listen(server.Addr().String(), snapshot); err == nil || !strings.Contains(err.Error(), "choose another") {
		t.Errorf("a port in use gave %v", err)
	}
}
