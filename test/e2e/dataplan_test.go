package e2e

import (
	"testing"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/status"
)

func (m *machine) addDataPlan(link, settings string) {
	m.write(config.DefaultPath, m.read(config.DefaultPath)+"\n[links."+link+"]\n"+settings+"\n")
}

func (m *machine) dataPlan() status.DataPlan { return m.status().DataPlans[0] }

// stopsUsingData waits for a second in which the plan is charged no more than that.
func (m *machine) stopsUsingData(bytes uint64) {
	m.t.Helper()
	eventually(m.t, m.Name+" stops using data", func() bool {
		before := m.dataPlan().UsedBytes
		time.Sleep(time.Second)
		used := m.dataPlan().UsedBytes - before
		m.t.Log(used, "bytes in a second")
		return used <= bytes
	})
}

func TestAtItsCapALinkCarriesOnlyCalls(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			w := newWorld(t)
			w.configureWithTCP("443")
			w.laptop.setExpert("transport", `"`+transport+`"`)
			w.laptop.addDataPlan("eth0", `cap = "2 MB"`)
			w.connect()
			down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server6), testbed.Up)
			w.laptop.logs("near its data cap")
			w.laptop.logs("has reached its data cap")
			w.laptop.stopsUsingData(10_000)
			used, carried := w.laptop.dataPlan().UsedBytes, uint64(down.Bytes()+up.Bytes())
			if t.Logf("%d bytes used for %d", used, carried); used < carried || used > 3_500_000 {
				t.Error("the count is wrong, or the cap came late")
			}
			saysAll(t, w.laptop.sprouttunnel("status"), "data on eth0", "of 2.0 MB used", "only calls")
			if !w.laptop.peer().Paths[0].Metered {
				t.Error("the path is not marked")
			}
			calls := []*testbed.Stream{w.call(testbed.Down), w.call(testbed.Up)}
			eventually(t, "the calls run", func() bool { return w.laptop.dataPlan().UsedBytes > used+30_000 })
			w.lostNothing(calls...)

			w.laptop.set("cap", `"1 GB"`)
			saysAll(t, w.laptop.reload(), "reloaded")
			w.carriesTCP(w.route(server4))
		})
	}
}

func TestAtItsCapALinkCarriesNothingEvenAfterACrash(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	w.laptop.addDataPlan(`"eth*"`, "cap = \"1 MB\"\nat_cap = \"nothing\"")
	w.connect()
	download := w.transfer(w.route(server4), testbed.Down)
	w.laptop.logs("has reached its data cap")
	w.laptop.stopsUsingData(5000) // The relay tries for a while to reach it.
	used := w.laptop.dataPlan().UsedBytes

	w.laptop.daemon.Kill()
	sent := w.count(testbed.Up, anyDatagram)
	w.laptop.start()
	w.laptop.cannotReach(server4)
	saysAll(t, w.laptop.sprouttunnel("status"), "eth0 has reached its data cap", "carries nothing")
	advice, _ := w.laptop.attempt("doctor")
	saysAll(t, advice, "data cap")
	if now := w.laptop.dataPlan().UsedBytes; now < used || sent.Load() > 0 {
		t.Errorf("the use went from %d to %d, and %d datagrams left", used, now, sent.Load())
	}

	w.addSpareLink(true, true)
	w.laptop.hasPaths("wlan0 active")
	w.laptop.set("cap", `"1 GB"`)
	w.laptop.reload()
	w.laptop.hasPaths("wlan0 standby, eth0 active")
	w.advances(download)
}

func TestABondSparesAMeteredLink(t *testing.T) {
	w := newWorld(t)
	w.addSpareLink(true, true)
	w.configure()
	w.laptop.addDataPlan("wlan0", "metered = true")
	w.connect("--multipath", "bond")
	w.laptop.hasPaths("eth0 active, wlan0 bonded")
	w.laptop.setExpert("spare_metered", "true")
	w.laptop.reload()
	w.laptop.hasPaths("eth0 active, wlan0 calls")
	w.relay.hasPaths("0 active, 1 calls")

	before := w.laptop.dataPlan().UsedBytes
	download := w.transfer(w.route(server4), testbed.Down)
	for range 5 {
		w.advances(download)
	}
	if used := int64(w.laptop.dataPlan().UsedBytes - before); used > download.Bytes()/10 {
		t.Errorf("a download of %d bytes cost the metered link %d", download.Bytes(), used)
	}
	w.blackOut()
	w.laptop.hasPaths("eth0 silent, wlan0 active")
	w.advances(download)
}
