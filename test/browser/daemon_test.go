package browser

import (
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/lab/link"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/lab/trace"
	"sprouttunnel/internal/status"
)

// A pair is a laptop and its relay, in namespaces. Their sockets are in directories that the test can reach.
type pair struct {
	t                   *testing.T
	laptop, relay       *testbed.Host
	laptopDir, relayDir string
}

func newPair(t *testing.T) *pair {
	dir := begin(t)
	n := &pair{t: t, laptopDir: filepath.Join(dir, "laptop"), relayDir: filepath.Join(dir, "relay")}
	for name, host := range map[string]**testbed.Host{"laptop": &n.laptop, "relay": &n.relay} {
		var err error
		*host, err = testbed.NewHost(name)
		must(t, err)
		t.Cleanup((*host).Close)
	}
	steady := link.Config{Trace: trace.Constant(4), Delay: 10 * time.Millisecond}
	_, err := testbed.Emulate(n.laptop.Port("<i>usb0", "192.168.43.2/24"), n.relay.Port("eth0", "192.168.43.1/24", "192.0.2.1/32"), steady, steady)
	must(t, err)
	must(t, n.laptop.Route("0.0.0.0/0", "192.168.43.1"))
	must(t, testbed.InitRelay(t.Context(), binary, n.relay, testbed.RelayEndpoint.String()))
	must(t, testbed.AddPeer(t.Context(), binary, n.relay, n.laptop))
	return n
}

func (n *pair) start(host *testbed.Host, dir string) *testbed.Process {
	daemon, err := host.StartWithEnv([]string{"RUNTIME_DIRECTORY=" + dir}, binary, "run")
	must(n.t, err)
	return daemon
}

// route leads to the relay's own address inside the tunnel.
func (n *pair) route() testbed.Route {
	address := netip.MustParsePrefix(n.status(n.relayDir).Addresses[0]).Addr()
	return testbed.Route{Client: n.laptop, Server: n.relay, Address: address}
}

func (n *pair) status(dir string) status.Snapshot {
	s, err := api.Client{Socket: filepath.Join(dir, "sprout0.sock")}.Status(n.t.Context())
	must(n.t, err)
	return s
}

func TestThePageShowsACallBesideADownload(t *testing.T) {
	n := newPair(t)
	n.start(n.relay, n.relayDir)
	n.start(n.laptop, n.laptopDir)
	p := open(t, n.laptopDir, "dashboard")
	p.shows("state", "^Connected")
	call, err := testbed.StartStream(t.Context(), n.route(), testbed.Down, testbed.Voice)
	must(t, err)
	defer call.Stop()
	download, err := testbed.StartTransfer(t.Context(), n.route(), testbed.Down, "cubic")
	must(t, err)
	defer download.Stop()

	p.shows("headline", `Your call lags \d.* beside a download at \d`)
	for _, series := range []string{"actual", "forecast", "delay"} {
		p.holds(`document.querySelector("#live .line.` + series + `").getTotalLength() > 10`)
	}
	p.shows("links", "<i>usb0 Active")
	p.shows("flows", `^Call \S+ ↓ [\d.]+ kbit/s \S+ ↓ `)
	p.shows("data", `[\d.]+ [kM]B through the tunnel`)
	p.shows("events", "Connected to the relay on <i>usb0")
	p.shows("calls", `so far`)
	p.press("#live", kb.End)
	p.shows("live", `Delivered [\d.]+ \w+/s Forecast [\d.]+ \w+/s \d+:\d\d:\d\d`)

	p.press("#calls button", kb.Enter)
	p.shows("period", `^\d+:\d\d:\d\d.* to `)
	p.press(`#ranges [value="86400"]`, " ")
	p.holds(`document.querySelector("#ranges [aria-pressed=true]")?.innerText === "Day"`)
	p.press("#past", "+")
	p.holds(`!document.querySelector("#ranges [aria-pressed=true]")`)
	p.shows("period", "to now$")
	box := eval[struct{ X, Y, Width float64 }](p, `(s => (s.scrollIntoView(), s.getBoundingClientRect().toJSON()))(document.querySelector("#past svg"))`)
	p.do(chromedp.DragAndDropXY(box.X+box.Width/4, box.Y+40, box.X+box.Width/2, box.Y+40))
	p.shows("events", "^Nothing happened")

	light, dark := p.look("client", 1200, "light"), p.look("client", 320, "dark")
	if light < 200 || dark > 50 {
		t.Errorf("the background's brightness is %d in light and %d in dark", light, dark)
	}
	p.holds(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`)

	p = open(t, n.relayDir, "dashboard")
	p.shows("headline", "1 of 1 clients connected")
	p.shows("clients", `laptop Connected [\d.]+ [kM]bit/s .* [\d.]+ MB`)
	p.holds(`!document.getElementById("pause").checkVisibility()`)
	p.look("relay", 1200, "light")
	p.look("relay", 320, "light")
}

func TestThePageControlsTheDaemonAndOutlivesIt(t *testing.T) {
	n := newPair(t)
	n.start(n.relay, n.relayDir)
	p := open(t, n.laptopDir, "dashboard")
	p.shows("notices", "not running.*systemctl start")
	p.look("stopped", 1200, "light")
	daemon := n.start(n.laptop, n.laptopDir)
	p.shows("state", "^Connected")

	p.press("#profile", "t")
	p.press("#multipath", "b")
	p.eventually("the daemon takes both choices", func() bool {
		relay := n.status(n.laptopDir).Peers[0]
		return relay.Profile == "throughput" && relay.Multipath == "bond"
	})
	p.press("#pause", kb.Enter)
	p.shows("notices", "paused.*unprotected")
	p.shows("pause", "Resume")
	p.press("#pause", kb.Enter)
	p.shows("state", "^Connected")
	p.press("#speedtest", kb.Enter)
	p.shows("test", "may use up to 100 MB")
	p.holds(`document.querySelector("#test progress").value > 0`)
	p.press("#test-close", kb.Enter)
	p.shows("test", "The test was stopped")
	p.shows("verdict", `faults? and .* warnings?`)

	daemon.Kill()
	p.shows("state", "Stopped")
	p.holds(`document.getElementById("pause").matches(":disabled")`)
	n.start(n.laptop, n.laptopDir)
	p.shows("state", "^Connected")
	p.holds(`document.getElementById("profile").value === "balanced"`)

	must(t, p.end())
	p.shows("notices", "The dashboard command has ended")
}

func TestTheDemoNeedsNoRelay(t *testing.T) {
	dir := begin(t)
	p := open(t, dir, "demo", "--dashboard", "--down", "3", "--up", "3")
	p.shows("headline", "Your call lags .* beside a download")
	p.holds(`document.querySelector("header").innerText.includes("Demo")`)
	must(t, p.end())
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind: %v", left, err)
	}
}
