package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/lab/testbed"
)

const historyFile = "/var/lib/sprouttunnel/history-sprout0.db"

func (m *machine) history() (report history.Report) {
	m.t.Helper()
	must(m.t, json.Unmarshal([]byte(m.sprouttunnel("history", "--since", "10m", "--json")), &report))
	return report
}

// historySays waits for some words in the history.
func (m *machine) historySays(words string) {
	m.t.Helper()
	eventually(m.t, "the history on "+m.Name+" says "+words, func() bool {
		return strings.Contains(strings.Join(strings.Fields(m.sprouttunnel("history", "--config", config.DefaultPath)), " "), words)
	})
}

func TestHistoryExplainsACallAfterARestart(t *testing.T) {
	w := connectedWorld(t)
	up, down := w.stream(testbed.Up, testbed.Voice), w.stream(testbed.Down, testbed.Voice)
	w.laptop.historySays("Call at")
	w.blackOut()
	w.laptop.historySays("The call dropped out on eth0, because nothing came from the relay")
	must(t, w.laptop.SetUp("eth0", false))
	w.laptop.historySays("because this computer had no network")
	up.Stop()
	down.Stop()
	must(t, w.laptop.daemon.Signal(unix.SIGQUIT)) // as `systemctl restart` does
	must(t, w.laptop.daemon.Wait(within(t, waitTimeout)))
	stored := w.laptop.read(historyFile)
	for _, address := range []string{relay4.String(), server4.String()} {
		if strings.Contains(stored, address) {
			t.Errorf("the file holds %q", address)
		}
	}

	w.laptop.start()
	report := w.laptop.history()
	if len(report.Calls) != 1 || report.Calls[0].Verdict != "bad" || report.Calls[0].Receive.DelaySeconds < 0.004 ||
		len(report.Links) != 1 || report.Links[0].Receive.Bytes < uint64(down.Received())*172 {
		t.Errorf("after %d packets: %+v", down.Received(), report)
	}
	w.laptop.historySays("The tunnel stopped.")
	w.relay.historySays("Client Downloaded Uploaded laptop")

	w.laptop.set("history", "false")
	saysAll(t, w.laptop.reload(), "reloaded")
	output, _ := w.laptop.attempt("history")
	saysAll(t, output, "history is turned off")
}

func TestHistorySaysWhyTheTunnelMoved(t *testing.T) {
	w := newWorld(t)
	w.addSpareLink(true, true)
	w.configure()
	w.connect()
	w.laptop.hasPaths("eth0 active, wlan0 standby")
	must(t, w.laptop.SetUp("eth0", false))
	w.laptop.historySays("Moved from eth0 to wlan0: ")
	w.laptop.sprouttunnel("pause")
	w.laptop.historySays("Paused")
	for _, e := range w.laptop.history().Events {
		if e.Kind == history.LinkDown && e.Link != "eth0" {
			t.Errorf("a link that the laptop never had: %s", e.Text)
		}
	}
}

func TestAFullDiskOrADamagedHistoryStopsNothing(t *testing.T) {
	w := newWorld(t)
	const state = "/var/lib/sprouttunnel"
	must(t, w.laptop.Do(func() error {
		return errors.Join(os.MkdirAll(state, 0o700), unix.Mount("tmpfs", state, "tmpfs", 0, "size=1m"))
	}))
	w.laptop.write(historyFile, strings.Repeat("damaged\n", 4096))
	w.configure()
	w.connect()
	w.laptop.logs("the history file is damaged")
	w.laptop.historySays("It was set aside as " + historyFile + ".damaged")
	w.laptop.stop()

	if err := w.laptop.WriteFile(state+"/ballast", make([]byte, 1<<20)); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk gave %v", err)
	}
	w.laptop.start()
	w.carriesTCP(w.route(server4))
	w.laptop.stop()
	w.laptop.logs("no space left on device")
	w.laptop.start()
	if report := w.laptop.history(); report.Notice != "" || report.Events[0].Kind != history.Started || !strings.Contains(w.laptop.sprouttunnel("history"), "The tunnel stopped.") {
		t.Errorf("the first run is gone: %+v", report)
	}
}
