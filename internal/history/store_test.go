package history

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"
)

// version1 returns a file that the first release with a history wrote. Never replace it.
func version1(t *testing.T) []byte {
	packed, err := os.ReadFile("testdata/v1/history.db.gz")
	must(t, err)
	reader, err := gzip.NewReader(bytes.NewReader(packed))
	must(t, err)
	contents, err := io.ReadAll(reader)
	must(t, err)
	return contents
}

// recorderOf returns a Recorder that does not run, with a file of the given contents.
func recorderOf(t *testing.T, contents []byte) *Recorder {
	path := filepath.Join(t.TempDir(), "history.db")
	must(t, os.WriteFile(path, contents, 0o600))
	return NewRecorder(path, true, nil, zap.NewNop())
}

// missing returns where got lacks something that want has. got may have more fields.
func missing(path string, got, want any) string {
	switch want := want.(type) {
	case map[string]any:
		got, _ := got.(map[string]any)
		for name := range want {
			if where := missing(path+"."+name, got[name], want[name]); where != "" {
				return where
			}
		}
		return ""
	case []any:
		if got, _ := got.([]any); len(got) == len(want) {
			for i := range want {
				if where := missing(fmt.Sprintf("%s[%d]", path, i), got[i], want[i]); where != "" {
					return where
				}
			}
			return ""
		}
	case string:
		gotTime, _ := time.Parse(time.RFC3339, fmt.Sprint(got))
		if wantTime, err := time.Parse(time.RFC3339, want); err == nil && wantTime.Equal(gotTime) {
			return ""
		}
	}
	if !reflect.DeepEqual(got, want) {
		return fmt.Sprintf("%s is %v, not %v", path, got, want)
	}
	return ""
}

// The expected reports also hold the JSON form to its fields. They leave out the sentences, which may change.
func TestAVersion1FileOpensWhole(t *testing.T) {
	var wants []struct {
		Request Request
		Report  any
	}
	expected, err := os.ReadFile("testdata/v1/reports.json")
	must(t, err)
	must(t, json.Unmarshal(expected, &wants))
	r := recorderOf(t, version1(t))
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2000, 1, 1, 10, 30, 0, 0, time.UTC)))
		for _, want := range wants {
			report, err := r.Report(t.Context(), want.Request)
			must(t, err)
			encoded, err := json.Marshal(report)
			must(t, err)
			var got any
			must(t, json.Unmarshal(encoded, &got))
			if where := missing("report", got, want.Report); where != "" {
				t.Errorf("since %v: %s", want.Request.Since, where)
			}
		}
	})
}

func TestADamagedFileIsSetAsideWithAMessage(t *testing.T) {
	whole := version1(t)
	for name, contents := range map[string][]byte{
		"text":        []byte("not a database\n"),
		"cut short":   whole[:3*4096],
		"altered row": bytes.ReplaceAll(whole, []byte("competing"), []byte("completed")),
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, laptop(), func(r *rig) {
				r.kill()
				must(r.t, os.Mkdir(filepath.Dir(r.path), 0o700))
				must(r.t, os.WriteFile(r.path, contents, 0o600))
				r.start()
				if aside, _ := os.ReadFile(r.path + ".damaged"); !bytes.Equal(aside, contents) || r.logs.FilterMessageSnippet("damaged").Len() != 1 {
					r.t.Errorf("%d bytes were set aside, with %v", len(aside), r.logs.All())
				}
				r.talk(40, fine)
				saysAll(r.t, text(r.t, r.report(time.Hour, 0)), "was damaged. It was set aside as "+r.path+".damaged", "40 s so far: good")
			})
		})
	}
}

func TestALaterFormatIsLeftAlone(t *testing.T) {
	r := recorderOf(t, version1(t))
	must(t, r.store.file.write(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(formatKey, seal(formatKey, []byte("2"))) }))
	before, err := os.ReadFile(string(r.store.file))
	must(t, err)
	r.AddSpeedTest("It works.", nil)
	r.store.save(time.Now())
	report, err := r.Report(t.Context(), Request{Since: time.Now().Add(-time.Hour)})
	must(t, err)
	saysAll(t, text(t, report), "a later release wrote it, in format 2: upgrade", "It works.")
	if after, _ := os.ReadFile(string(r.store.file)); !bytes.Equal(before, after) {
		t.Error("the file changed")
	}
}

// span returns the times of a table's first and last rows.
func span(t *testing.T, f file, table table) (first, last time.Time) {
	must(t, f.read(func(tx *bolt.Tx) error {
		return table.scan(tx, 0, math.MaxInt64, func(k key, _ []byte) error {
			if last = time.UnixMilli(k.time); first.IsZero() {
				first = last
			}
			return nil
		})
	}))
	return first, last
}

// fill writes rows as large as a fast link's for each series, at each of a table's steps.
func fill(t *testing.T, f file, table table, from, to time.Time, series int) {
	random := rand.New(rand.NewPCG(1, 2))
	b := newBatch()
	for at := from; at.Before(to); at = at.Add(table.step) {
		for i := range series {
			var row tally
			for _, field := range row.fields() {
				*field = random.Uint64N(1 << 34)
			}
			b.addRow(table, keyAt(at, fmt.Sprint("enx00112233440", i)), row)
		}
		if b.rows() > 20_000 || !at.Add(table.step).Before(to) {
			must(t, f.write(func(tx *bolt.Tx) error { return b.save(tx, at) }))
			b = newBatch()
		}
	}
}

func TestAClockThatLeapsErasesLittle(t *testing.T) {
	f, now := file(filepath.Join(t.TempDir(), "history.db")), time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	fill(t, f, daysTable, now.Add(-100*day), now, 1)
	fill(t, f, daysTable, now.AddDate(50, 0, 0), now.AddDate(50, 0, 1), 1)
	if first, _ := span(t, f, daysTable); now.Sub(first) != 98*day {
		t.Errorf("days reach back %v", now.Sub(first))
	}
}

func TestMemoryIsBounded(t *testing.T) {
	b, now := newBatch(), time.Now()
	for i := range 1000 {
		b.addTally(now.Add(time.Duration(-i)*time.Minute), "usb0", tally{busy: 1}, tallyTables)
	}
	if b.shrink(now, 100); b.rows() > 100 || b.tallies[minutesTable][keyAt(now.Truncate(time.Minute), "usb0")].busy != 1 {
		t.Errorf("%d rows are left, or the newest is gone", b.rows())
	}
}

func FuzzDecodeTally(f *testing.F) {
	f.Add(tally{busy: 1000, send: directionTally{bytes: math.MaxUint64}, worstCallDelay: 7}.encode())
	f.Add(bytes.Repeat([]byte{0xff}, 11))
	f.Add(bytes.Repeat([]byte{1}, 40))
	f.Fuzz(func(t *testing.T, b []byte) {
		row, err := decodeTally(b)
		if again, _ := decodeTally(row.encode()); err == nil && again != row {
			t.Errorf("%+v came back as %+v", row, again)
		}
	})
}

func TestParseTime(t *testing.T) {
	now := time.Date(2030, 3, 14, 11, 30, 0, 0, time.FixedZone("", 3600))
	for input, want := range map[string]string{
		"2h": "03-14 09:30", "90m": "03-14 10:00", " 1h 30m ": "03-14 10:00", "7d": "03-07 11:30", "1d12h": "03-12 23:30", "1W": "03-07 11:30",
		"10:00": "03-14 10:00", "9:55": "03-14 09:55", "10am": "03-14 10:00", "23:00": "03-13 23:00", "today": "03-14 00:00", "Yesterday": "03-13 00:00",
		"2030-03-01": "03-01 00:00", "2030-03-01 10:00": "03-01 10:00", "2030-03-01T10:00:00Z": "03-01 11:00",
		"": "not a time", "2": "not a time", "-2h": "not a time", "0s": "not a time", "25:00": "not a time", "01/02/2030": "not a time", "2031-01-01": "future",
	} {
		at, err := ParseTime(input, now)
		got := at.In(now.Location()).Format("01-02 15:04")
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gave %q, not %q", input, got, want)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for _, seed := range []string{"9999y2562047h", "1.5d", "10:00", "2030-03-01T10:00"} {
		f.Add(seed)
	}
	now := time.Date(2030, 3, 14, 11, 30, 0, 0, time.UTC)
	f.Fuzz(func(t *testing.T, input string) {
		if at, err := ParseTime(input, now); err == nil && at.After(now) {
			t.Errorf("%q is %v", input, at)
		}
	})
}
