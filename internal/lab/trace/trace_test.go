package trace

import (
	"bytes"
	"compress/gzip"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

func mustRead(t *testing.T, text string) *Trace {
	t.Helper()
	trace, err := Read(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

var untidyFiles = map[string]string{
	"clean":              "0\n5\n5\n12\n",
	"no last newline":    "0\n5\n5\n12",
	"BOM and CRLF":       "\ufeff0\r\n5\r\n5\r\n12\r\n",
	"CR":                 "0\r5\r5\r12\r",
	"blanks and spaces":  "\n 0\t\n\n5\u00a0\n  \n5\n12 \n\n\x1a",
	"comments":           "\ufeff# bus 12\n0\n5 # two at once\n5\n12\n",
	"spreadsheet":        "\"0\",\n5;\n,\n5.0\n#\n1.2e+01\n",
	"joined files":       "\ufeff0\n5\n\ufeff5\n12\n",
	"gzip":               zipped("\ufeff0\r\n5\n5\n12\n"),
	"UTF-16LE":           "\xff\xfe0\x00\n\x005\x00\n\x005\x00\n\x001\x002\x00",
	"UTF-16BE":           "\xfe\xff\x000\x00\n\x005\x00\n\x005\x00\n\x001\x002",
	"UTF-16 without BOM": "0\x00\n\x005\x00\n\x005\x00\n\x001\x002\x00",
}

func TestUntidyFilesReadLikeCleanOnes(t *testing.T) {
	for name, text := range untidyFiles {
		if got := mustRead(t, text); !slices.Equal(got.millis, []int32{0, 5, 5, 12}) || got.Period() != 12*ms {
			t.Errorf("%s: got %v with period %v", name, got.millis, got.Period())
		}
	}
}

var badFiles = map[string]string{
	"":                          "no timestamps",
	"0\n0\n":                    "every timestamp is 0",
	"1\r\n\r\n9\r\n4\r\n":       "line 4: timestamp 4 is below the 9",
	"1\n2.5\n":                  `line 2: "2.5" is not a timestamp`,
	"1\n#N/A\n":                 `line 2: "#N/A" is not a timestamp`,
	"1.000\n":                   `line 1: "1.000" is not a timestamp`,
	"-1\n":                      `line 1: "-1" is not a timestamp`,
	"1,000\n":                   `line 1: "1,000" is not a timestamp`,
	"1700000000000\n":           "line 1: timestamp 1700000000000 is over",
	"99999999999999999999999\n": "line 1: timestamp 99999999999999999999999 is over",
	strings.Repeat("7", 5000):   "line 1: longer than",
	zipped("1\n20\n300\n")[:22]: "cut short",
	zipped(strings.Repeat("\n", 2*maxBlankLines)): "without a timestamp",
}

func TestBadFilesNameTheLineAndTheCause(t *testing.T) {
	for text, want := range badFiles {
		if _, err := Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range untidyFiles {
		f.Add([]byte(text))
	}
	for text := range badFiles {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		trace, err := Read(bytes.NewReader(data))
		if err != nil {
			return
		}
		var out strings.Builder
		if err := trace.Write(&out); err != nil {
			t.Fatal(err)
		}
		if again := mustRead(t, out.String()); !slices.Equal(again.millis, trace.millis) || !slices.IsSorted(trace.millis) {
			t.Fatalf("read %v, then %v", trace.millis, again.millis)
		}
		at := trace.At(int64(len(data)))
		if i := trace.Index(at); trace.At(i) != at || (i > 0 && trace.At(i-1) == at) {
			t.Fatalf("Index(%v) = %d in %v", at, i, trace.millis)
		}
	})
}

func TestLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bus.down.gz")
	if err := os.WriteFile(path, []byte(zipped("1\n2\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	for spec, want := range map[string]string{path: "bus.down", strings.TrimSuffix(path, ".gz"): "bus.down", " 2.5 ": "2.5 Mbit/s", "LTE.down": "lte.down"} {
		if got, err := Load(spec); err != nil || got.Name != want {
			t.Errorf("Load(%q) = %v, want %s", spec, err, want)
		}
	}
	for spec, want := range map[string]string{"0": "out of range", "nan": "out of range", "1e9": "out of range", "absent": "lte.down"} {
		if _, err := Load(spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Load(%q) = %v, want %q", spec, err, want)
		}
	}
}

func TestIndexAgreesWithAScanAcrossRepeats(t *testing.T) {
	for _, trace := range []*Trace{mustRead(t, "0\n5\n5\n12\n12\n"), Steps(Step{12, 3 * ms}, Step{0, 4 * ms})} {
		for at := -ms; at < 40*ms; at += ms / 2 {
			var want int64
			for trace.At(want) < at {
				want++
			}
			if got := trace.Index(at); got != want {
				t.Errorf("%v: Index(%v) = %d, want %d", trace.millis, at, got, want)
			}
		}
	}
}

func TestFromShiftsTheEndlessTrace(t *testing.T) {
	trace := mustRead(t, "0\n5\n5\n12\n")
	for _, start := range []time.Duration{3 * ms, 5 * ms, 18 * ms} {
		shifted, first := trace.From(start), trace.Index(start)
		for i := range int64(12) {
			if got, want := shifted.At(i), trace.At(first+i)-start; got != want {
				t.Errorf("From(%v).At(%d) = %v, want %v", start, i, got, want)
			}
		}
	}
}

func TestSyntheticRates(t *testing.T) {
	for _, mbps := range []float64{MinMbps, 0.3, 12, 1000} {
		c := Constant(mbps)
		if got := c.Mbps(c.Period(), 3*c.Period()); math.Abs(got/mbps-1) > 0.002 {
			t.Errorf("Constant(%v) carries %v Mbit/s", mbps, got)
		}
	}
	steps := Steps(Step{24, time.Second}, Step{0, time.Second})
	if up, down := steps.Mbps(ms, time.Second+ms), steps.Mbps(time.Second+ms, 2*time.Second); up != 24 || down != 0 {
		t.Errorf("the steps carry %v and %v Mbit/s", up, down)
	}
}

func TestCellularRepeatsFromItsSeedAndVaries(t *testing.T) {
	first, _ := LTE(1)
	again, _ := LTE(1)
	other, _ := LTE(2)
	if !slices.Equal(first.millis, again.millis) || slices.Equal(first.millis, other.millis) {
		t.Fatal("the seed does not decide the trace")
	}
	var rates []float64
	for at := time.Duration(0); at < first.Period(); at += 100 * ms {
		rates = append(rates, first.Mbps(at, at+100*ms))
	}
	slices.Sort(rates)
	if least, median, most := rates[0], rates[len(rates)/2], rates[len(rates)-1]; least != 0 || median < 4 || median > 9 || most < 2*median {
		t.Errorf("rates run from %v through %v to %v Mbit/s", least, median, most)
	}
}

func TestNewRefusesDisorder(t *testing.T) {
	if _, err := New("", []time.Duration{2 * ms, ms}); err == nil {
		t.Error("decreasing times were accepted")
	}
	if got, err := New("", []time.Duration{ms, 2500 * time.Microsecond}); err != nil || got.Period() != 2*ms {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestLoadPair(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"bus.down", "bus.up.gz", "a,b", "lone.down", "3g.down", "3g.up"} {
		if err := os.WriteFile(name, []byte("7\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for spec, want := range map[string][3]string{
		"bus":         {"bus", "bus.down", "bus.up"},
		"bus.down":    {"bus", "bus.down", "bus.up"},
		"bus.up.gz":   {"bus", "bus.down", "bus.up"},
		"lte":         {"lte", "lte.down", "lte.up"},
		"a,b":         {"a,b", "a,b", "a,b"},
		"bus.up,5":    {"bus.up down, 5 Mbit/s up", "bus.up", "5 Mbit/s"},
		"lone.down":   {"lone.down down, lone.down up", "lone.down", "lone.down"},
		"20":          {"20 Mbit/s", "20 Mbit/s", "20 Mbit/s"},
		"lone.down,5": {"lone.down down, 5 Mbit/s up", "lone.down", "5 Mbit/s"},
	} {
		if p, err := LoadPair(spec); err != nil || [3]string{p.Name, p.Down.Name, p.Up.Name} != want {
			t.Errorf("LoadPair(%q) = %+v, %v; want %q", spec, p, err, want)
		}
	}
	if _, err := LoadPair("lone"); err == nil || !strings.Contains(err.Error(), `"lone.up", and one is missing`) {
		t.Errorf("half a link gave %v", err)
	}
	if p, err := LoadPair("3g"); err != nil || p.Down.Len() != 1 {
		t.Errorf("a built-in link hid the user's files of the same name: %v", err)
	}
}
