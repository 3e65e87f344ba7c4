package dataplan

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"sprouttunnel/config"
	"sprouttunnel/internal/status"
)

const mb = 1_000_000

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func capped(name string, megabytes uint64, atCap string) config.DataPlan {
	return config.DataPlan{Name: name, Metered: config.MeteredAlways, Cap: megabytes * mb, ResetDay: 15, AtCap: atCap}
}

// A laptop runs a Meter in virtual time, which starts on 1 January 2000.
type laptop struct {
	*Meter
	t      *testing.T
	config config.Client
	file   string
	bootID string
	logs   *observer.ObservedLogs
	stop   func()

	devicesMu sync.Mutex
	devices   []device
}

func withLaptop(t *testing.T, plans []config.DataPlan, test func(l *laptop)) {
	synctest.Test(t, func(t *testing.T) {
		l := &laptop{
			t: t, config: config.Client{DataPlans: plans}, file: filepath.Join(t.TempDir(), "state", "use.json"), bootID: "first",
			devices: []device{{name: "wlan0", index: 2, bytes: 900 * mb}, {name: "usb0", index: 3, bytes: 7 * mb}},
		}
		l.start()
		defer func() { l.stop() }()
		test(l)
	})
}

func (l *laptop) start() {
	core, logs := observer.New(zap.InfoLevel)
	l.logs, l.Meter = logs, newMeter(&l.config, l.file, zap.New(core), func() ([]device, error) {
		l.devicesMu.Lock()
		defer l.devicesMu.Unlock()
		return slices.Clone(l.devices), nil
	}, l.bootID)
	ctx, cancel := context.WithCancel(context.Background())
	go l.follow(ctx)
	l.stop = func() { cancel(); synctest.Wait() }
	synctest.Wait()
}

// crash stops the meter and undoes its last save.
func (l *laptop) crash() {
	saved := l.saved()
	l.stop()
	must(l.t, os.WriteFile(l.file, saved, 0o600))
}

func (l *laptop) saved() []byte {
	data, _ := os.ReadFile(l.file)
	return data
}

func (l *laptop) edit(change func(wlan, usb *device)) {
	l.devicesMu.Lock()
	defer l.devicesMu.Unlock()
	change(&l.devices[0], &l.devices[1])
}

// tunnel sends bytes over usb0, and lets no time pass.
func (l *laptop) tunnel(bytes int) {
	for range bytes / 1000 {
		l.edit(func(_, usb *device) { usb.bytes += 1000 })
		l.carried(1000)
		synctest.Wait()
	}
}

func (l *laptop) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (l *laptop) requireUsed(megabytes uint64, state string) {
	l.t.Helper()
	if p := l.Plans()[0]; p.UsedBytes != megabytes*mb || p.State != state {
		l.t.Fatalf("%d bytes are used and the plan is %s, want %d MB and %s", p.UsedBytes, p.State, megabytes, state)
	}
}

func (l *laptop) requireLimits(want Limits) {
	l.t.Helper()
	if got := l.Limits(); !got.equal(&want) {
		l.t.Fatalf("the limits are %+v, want %+v", *got, want)
	}
}

func TestACapWarnsThenLimitsThenResets(t *testing.T) {
	for atCap, limits := range map[string]Limits{"calls": {CallsOnly: []string{"usb0"}}, "nothing": {Withheld: []string{"usb0"}}} {
		withLaptop(t, []config.DataPlan{capped("USB*", 10, atCap)}, func(l *laptop) {
			l.tunnel(7 * mb)
			l.requireUsed(7, status.PlanOK)
			l.tunnel(1 * mb)
			l.requireUsed(8, status.PlanNear)
			l.tunnel(2*mb - 1000)
			l.requireLimits(Limits{})
			l.tunnel(2 * minReadingStep) // The traffic alone prompts the reading.
			l.requireLimits(limits)
			if near, reached := l.logs.FilterMessageSnippet("near").Len(), l.logs.FilterMessageSnippet("reached").Len(); near != 1 || reached != 1 {
				t.Errorf("the log has %v", l.logs.All())
			}
			l.wait(time.Until(l.Plans()[0].ResetsAt) - time.Minute)
			l.requireLimits(limits)
			l.wait(2 * time.Minute)
			l.requireLimits(Limits{})
			l.requireUsed(0, status.PlanOK)
		})
	}
}

func TestTrafficOutsideTheTunnelCounts(t *testing.T) {
	withLaptop(t, []config.DataPlan{capped("usb0", 10, "nothing")}, func(l *laptop) {
		l.edit(func(wlan, usb *device) { wlan.bytes, usb.bytes = wlan.bytes+50*mb, usb.bytes+10*mb })
		l.wait(readingInterval)
		l.requireLimits(Limits{Withheld: []string{"usb0"}})
		l.requireUsed(10, status.PlanReached)
	})
}

func TestAPhoneThatComesBackUnderAnotherNameKeepsItsUse(t *testing.T) {
	withLaptop(t, []config.DataPlan{capped("usb*", 2, "nothing")}, func(l *laptop) {
		l.tunnel(2 * mb)
		l.Plans()
		l.edit(func(_, usb *device) { *usb = device{name: "usb1", index: 9} })
		l.LinksChanged()
		l.requireLimits(Limits{Withheld: []string{"usb1"}})
		l.requireUsed(2, status.PlanReached)
	})
}

func TestALinkCountsOnlyWhileNetworkManagerFlagsIt(t *testing.T) {
	hotspot := capped("wlan0", 10, "nothing")
	hotspot.Metered = config.MeteredAuto
	withLaptop(t, []config.DataPlan{hotspot}, func(l *laptop) {
		use := func(megabytes uint64) { l.edit(func(wlan, _ *device) { wlan.bytes += megabytes * mb }) }
		use(100)
		l.setFlagged([]string{"wlan0"})
		use(10)
		l.requireUsed(10, status.PlanReached)
		l.requireLimits(Limits{Withheld: []string{"wlan0"}})
		l.setFlagged(nil) // at home again
		use(100)
		l.requireLimits(Limits{})
		l.requireUsed(10, status.PlanReached)
	})
}

func TestTheFlagAloneLimitsNothing(t *testing.T) {
	withLaptop(t, []config.DataPlan{{Name: "wlan0", Metered: config.MeteredNever}}, func(l *laptop) {
		l.setFlagged([]string{"wlan0", "usb0"})
		l.tunnel(mb)
		if l.requireUsed(1, status.PlanOK); len(l.Plans()) != 1 {
			t.Errorf("the plans are %v", l.Plans())
		}
		l.requireLimits(Limits{})
		l.config.SpareMetered = true
		l.Configure(&l.config)
		l.requireLimits(Limits{Spared: []string{"usb0"}})
	})
}

func TestAReloadKeepsTheUse(t *testing.T) {
	withLaptop(t, []config.DataPlan{capped("usb0", 2, "calls")}, func(l *laptop) {
		l.tunnel(2 * mb)
		l.wait(5 * 24 * time.Hour)
		plan := capped("USB0", 50, "calls")
		l.Configure(&config.Client{DataPlans: []config.DataPlan{plan}})
		l.requireLimits(Limits{})
		l.requireUsed(2, status.PlanOK)
		plan.ResetDay = 4 // which has passed since
		l.Configure(&config.Client{DataPlans: []config.DataPlan{plan}})
		l.requireUsed(0, status.PlanOK)
	})
}

func TestUseSurvivesAStopACrashAndAReboot(t *testing.T) {
	withLaptop(t, []config.DataPlan{capped("usb0", 100, "calls")}, func(l *laptop) {
		l.tunnel(mb)
		l.crash()
		l.start()
		l.requireUsed(1, status.PlanOK)

		l.stop()
		l.edit(func(_, usb *device) { usb.bytes += 2 * mb }) // with no tunnel
		l.start()
		l.requireUsed(3, status.PlanOK)

		l.stop()
		l.bootID = "second"
		l.edit(func(_, usb *device) { usb.bytes = 500 * mb }) // The index means another device now.
		l.start()
		l.requireUsed(3, status.PlanOK)

		l.tunnel(6 * mb)
		l.wait(saveInterval + readingInterval)
		l.crash()
		l.bootID = "after a power cut"
		l.start()
		l.requireUsed(9, status.PlanOK)
	})
}

func TestAnIdleLinkLeavesTheDiskAlone(t *testing.T) {
	withLaptop(t, nil, func(l *laptop) {
		l.tunnel(mb)
		if l.stop(); l.saved() != nil {
			t.Error("a host with no metered link has a file")
		}
	})
	withLaptop(t, []config.DataPlan{capped("usb0", 100, "calls")}, func(l *laptop) {
		before := l.saved()
		for range 24 {
			l.tunnel(40_000)
			l.wait(time.Hour)
		}
		if len(before) == 0 || !bytes.Equal(l.saved(), before) {
			t.Errorf("a day of keepalives changed %s to %s", before, l.saved())
		}
	})
}

func TestAFileThatCannotBeReadIsSetAside(t *testing.T) {
	for _, content := range []string{"", `{"version":1,"plans":{"usb0":{"2000-01-01":5`, `{"version":2}`, `{"version":1,"plans":{"usb0":{"x":5}}}`} {
		withLaptop(t, []config.DataPlan{capped("usb0", 100, "calls")}, func(l *laptop) {
			l.stop()
			must(t, os.WriteFile(l.file, []byte(content), 0o600))
			l.start()
			l.tunnel(mb)
			l.requireUsed(1, status.PlanOK)
			if aside, err := os.ReadFile(l.file + ".damaged"); err != nil || string(aside) != content || l.logs.FilterMessageSnippet("from zero").Len() != 1 {
				t.Errorf("%q was kept as %q (%v), and the log has %v", content, aside, err, l.logs.All())
			}
		})
	}
}

func TestTheCapHoldsWhenNothingCanBeSaved(t *testing.T) {
	withLaptop(t, []config.DataPlan{capped("usb0", 1, "nothing")}, func(l *laptop) {
		must(t, os.RemoveAll(filepath.Dir(l.file)))
		must(t, os.WriteFile(filepath.Dir(l.file), nil, 0o600))
		l.tunnel(2 * mb)
		if l.requireLimits(Limits{Withheld: []string{"usb0"}}); l.logs.FilterMessageSnippet("cannot save").Len() == 0 {
			t.Error("the log is silent")
		}
	})
}

// Every later release must read this.
const version1File = `{"version":1,"plans":{"usb*":{"2026-03-01":5,"2026-03-02":7}},"saved_at":"2026-03-02T10:00:00Z",
	"boot":"b","counters":[{"name":"usb0","index":3,"bytes":99}]}`

func TestVersion1FilesStillOpen(t *testing.T) {
	want := stored{1, map[string]daily{"usb*": {"2026-03-01": 5, "2026-03-02": 7}}, time.Date(2026, 3, 2, 10, 0, 0, 0, time.UTC), "b", []storedCounter{{"usb0", 3, 99}}}
	if got, err := parseStored(strings.NewReader(version1File)); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzStored(f *testing.F) {
	f.Add(version1File)
	f.Add(`{"version":1,"plans":{"usb*":null,"x":{}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		s, _ := parseStored(strings.NewReader(text))
		a, now := accounts{plans: []config.DataPlan{capped("usb*", 1, "calls")}}, time.Date(2026, 3, 3, 0, 0, 0, 0, time.UTC)
		a.restore(now, s, "b")
		a.read(now, []device{{name: "usb0", index: 3, bytes: 100}})
		if charged := a.read(now, []device{{name: "usb0", index: 3, bytes: 150}}); charged != 50 || len(a.describe(now)) != 1 {
			t.Errorf("charged %d", charged)
		}
	})
}

func TestBillingMonths(t *testing.T) {
	for _, c := range []struct {
		now      string
		resetDay int
		from, to string
	}{
		{"2027-03-15", 15, "2027-03-15", "2027-04-15"},
		{"2027-01-14", 15, "2026-12-15", "2027-01-15"},
		{"2027-12-31", 1, "2027-12-01", "2028-01-01"},
		{"2027-02-27", 31, "2027-01-31", "2027-02-28"},
		{"2027-03-30", 31, "2027-02-28", "2027-03-31"},
		{"2028-02-29", 30, "2028-02-29", "2028-03-30"},
	} {
		now, err := time.ParseInLocation(time.DateOnly, c.now, time.FixedZone("", 13*3600))
		must(t, err)
		if from, to := period(now, c.resetDay); day(from) != c.from || day(to) != c.to {
			t.Errorf("%+v: got %v to %v", c, from, to)
		}
	}
}
