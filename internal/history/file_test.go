//go:build !race

// These tests have one goroutine. The race detector would slow them tenfold, and end
// the process where bbolt follows a damaged pointer.

package history

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

func TestDamageIsNeverFatal(t *testing.T) {
	whole := version1(t)
	proptest.Check(t, func(rt *rapid.T) {
		contents := bytes.Clone(whole)
		at := 4096*rapid.IntRange(0, 15).Draw(rt, "page") + rapid.IntRange(0, 4095).Draw(rt, "offset")
		switch rapid.IntRange(0, 2).Draw(rt, "kind") {
		case 0:
			contents = contents[:at]
		case 1:
			copy(contents[at:], rapid.SliceOfN(rapid.Byte(), 1, 64).Draw(rt, "garbage"))
		default:
			copy(contents[at:], bytes.Repeat([]byte{rapid.SampledFrom([]byte{0, 0xff}).Draw(rt, "fill")}, 4096))
		}
		r := recorderOf(t, contents)
		r.AddSpeedTest("It works.", nil)
		saved := r.store.save(time.Now())
		report, err := r.Report(t.Context(), Request{Since: time.Now().Add(-time.Hour)})
		if _, statErr := os.Stat(string(r.store.file) + ".damaged"); err != nil || !saved || len(report.Events) != 1 || (statErr == nil) != (report.Notice != "") {
			rt.Fatalf("saved: %v; %v; %v; %+v", saved, err, statErr, report)
		}
	})
}

func TestAPageThatLeadsToItselfIsDamage(t *testing.T) {
	f, now := file(filepath.Join(t.TempDir(), "history.db")), time.Now()
	fill(t, f, secondsTable, now.Add(-time.Hour), now, 1)
	var root, pageSize int
	must(t, f.read(func(tx *bolt.Tx) error {
		root, pageSize = int(tx.Bucket([]byte(secondsTable.name)).Root()), tx.DB().Info().PageSize
		return nil
	}))
	contents, err := os.ReadFile(string(f))
	must(t, err)
	binary.NativeEndian.PutUint64(contents[root*pageSize+24:], uint64(root)) // Its first child.
	report, err := recorderOf(t, contents).Report(t.Context(), Request{Since: now.Add(-time.Hour)})
	if err != nil || !strings.Contains(report.Notice, "damaged") {
		t.Errorf("the notice is %q, with %v", report.Notice, err)
	}
}

func TestEachTableKeepsItsTimeAndTheFileItsSize(t *testing.T) {
	t.Parallel()
	f, now := file(filepath.Join(t.TempDir(), "history.db")), time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for table, promise := range map[table]time.Duration{secondsTable: time.Hour, minutesTable: 7 * day, daysTable: 365 * day} {
		fill(t, f, table, now.Add(-2*promise), now.Add(-promise/2), 5)
		fill(t, f, table, now.Add(-promise/2), now, 5)
		if first, _ := span(t, f, table); now.Sub(first) < promise || now.Sub(first) > promise*11/10 {
			t.Errorf("%s reach back %v", table.name, now.Sub(first))
		}
	}
	// A crowded relay offers more than the file can hold.
	end := now.Add(400 * time.Minute)
	fill(t, f, minutesTable, now, end, 1000)
	info, err := os.Stat(string(f))
	must(t, err)
	first, _ := span(t, f, daysTable)
	if _, last := span(t, f, minutesTable); info.Size() > 50e6 || end.Sub(last) != time.Minute || now.Sub(first) < 365*day {
		t.Errorf("the file has %d bytes, minutes up to %v and days from %v", info.Size(), last, first)
	}
}
