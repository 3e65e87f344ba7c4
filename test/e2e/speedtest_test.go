package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"sprouttunnel/internal/speedtest"
)

// linkBytes is all that has crossed the laptop's link.
func (m *machine) linkBytes() int64 {
	m.t.Helper()
	link, err := m.Netlink.LinkByName("eth0")
	must(m.t, err)
	return int64(link.Attrs().Statistics.RxBytes + link.Attrs().Statistics.TxBytes)
}

func TestAMemberTestsTheLinkWithAndWithoutTheTunnel(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.laptop.addUsers()
	w.connect()
	before := w.laptop.linkBytes()
	output, succeeded := w.laptop.attemptAs(member, "speedtest", "--max-data", "5MB", "--json")
	var r speedtest.Result
	if err := json.NewDecoder(strings.NewReader(output)).Decode(&r); err != nil || !succeeded {
		t.Fatalf("%v:\n%s", err, output)
	}
	saysAll(t, output, "uses up to 5 MB", "An upload without the tunnel", "a call lags")
	for _, transfer := range []*speedtest.Transfer{r.Direct.Download, r.Direct.Upload, r.Tunnel.Download, r.Tunnel.Upload} {
		if transfer == nil || transfer.BitsPerSecond <= 0 || transfer.BitsPerSecond > 12e6 || transfer.CallDelaySeconds < 0.005 {
			t.Errorf("these are not the figures of a link of 10 Mbit/s and 5 ms:\n%s", output)
		}
	}
	used, relay := w.laptop.linkBytes()-before, w.laptop.peer()
	if inTunnel := int64(relay.Send.Bytes + relay.Receive.Bytes); used > 5_000_000 || inTunnel < used/10 || inTunnel > used*9/10 {
		t.Errorf("the link carried %d bytes, and the tunnel %d of them", used, inTunnel)
	}
	w.laptop.reaches(server4)
	saysAll(t, w.laptop.sprouttunnel("history", "--json"), r.Summary)
	output, _ = w.laptop.attemptAs(outsider, "speedtest")
	saysAll(t, output, "permission denied")
	output, _ = w.relay.attempt("speedtest")
	saysAll(t, output, "run the speed test on a client")
}

func TestASpeedTestSaysWhatTheRelayNeeds(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		prepare func(relay *machine)
		remedy  string
	}{
		"first release": {func(relay *machine) { relay.runs(firstRelease) }, "upgrade the relay"},
		"last release":  {func(relay *machine) { relay.runs(lastRelease) }, "upgrade the relay"},
		"turned off":    {func(relay *machine) { relay.set("recordings", "false") }, "set `recordings = true`"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.configure()
			c.prepare(w.relay)
			w.connect()
			output, _ := w.laptop.attempt("speedtest")
			saysAll(t, output, "will not run a speed test", c.remedy)
			w.laptop.reaches(server4)
		})
	}
}

func TestASpeedTestOverTCPKeepsToTheDataPlan(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	w.laptop.addDataPlan("eth0", `cap = "11 MB"`)
	w.blackOut()
	w.connect()
	output, _ := w.laptop.attempt("speedtest")
	saysAll(t, output, "up to 5.4 MB, half of what is left", "Mbit/s", "no UDP gets through")
	eventually(t, "the test is charged", func() bool { return w.laptop.dataPlan().UsedBytes > 1_000_000 })
	output, _ = w.laptop.attempt("speedtest")
	saysAll(t, output, "left under its data cap")
}
