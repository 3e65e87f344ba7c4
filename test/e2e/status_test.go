package e2e

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/status"
)

func TestStatusDescribesTheTraffic(t *testing.T) {
	w := connectedWorld(t)
	download := w.transfer(w.route(server4), testbed.Down)
	var seen status.Peer
	defer func() { t.Logf("last seen: %+v", seen) }()
	eventually(t, "the relay's status has every figure", func() bool {
		seen = w.relay.peer()
		return seen.Name == "laptop" && seen.State == status.StateConnected && strings.HasPrefix(seen.Endpoint, laptop4.String()) &&
			seen.HandshakeAgeSeconds != nil && seen.RTTSeconds >= 0.01 && seen.PathMTU >= 1280 && seen.Send.Bytes > 50_000 &&
			seen.Send.ActualBitsPerSecond > seen.Receive.ActualBitsPerSecond && seen.Send.ForecastBitsPerSecond > 0 &&
			len(seen.Flows) > 0 && strings.HasPrefix(seen.Flows[0].Source, server4.String())
	})
	download.Stop()
	text := w.laptop.sprouttunnel("status")
	saysAll(t, text, "sprout0: client", "relay: connected", endpoint(relay4), "forecast", "data used")
	secret := regexp.MustCompile(`private_key = "(.*)"`).FindStringSubmatch(w.laptop.read(config.DefaultPath))[1]
	if strings.Contains(text+w.laptop.sprouttunnel("status", "--json"), secret) {
		t.Error("the status shows the private key")
	}

	watch, err := w.laptop.Start(binary, "status", "--watch", "--interval", "100ms")
	must(t, err)
	eventually(t, "the graphs are redrawn", func() bool { return strings.Count(watch.Output(), "receive graph") > 2 })
	must(t, watch.Stop())

	must(t, w.laptop.Do(func() error {
		info, err := os.Stat("/run/sprouttunnel/sprout0.sock")
		if err == nil && info.Mode().Perm() != 0o600 {
			err = fmt.Errorf("the socket has mode %v", info.Mode())
		}
		return err
	}))
	w.laptop.daemon.Kill()
	output, _ := w.laptop.attempt("status")
	saysAll(t, output, "not running", "systemctl start")
}

func TestMetricsAreServedOnlyWhenAskedFor(t *testing.T) {
	w := newWorld(t)
	const address = "127.0.0.1:9519"
	w.configure()
	w.relay.set("metrics", `"`+address+`"`)
	w.connect()
	conn, err := w.relay.Dial(within(t, waitTimeout), "tcp", address)
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	page, err := io.ReadAll(conn)
	must(t, err)
	saysAll(t, string(page), `sprouttunnel_peer_connected{peer="laptop"} 1`, `sprouttunnel_peer_bytes_total{direction="send",peer="laptop"}`)

	for m, address := range map[*machine]string{w.laptop: address, w.server: "198.51.100.1:9519"} {
		if conn, err := m.Dial(within(t, waitTimeout), "tcp", address); err == nil {
			_ = conn.Close()
			t.Errorf("%s can connect to %s", m.Name, address)
		}
	}
}
