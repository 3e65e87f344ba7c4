package trace

import (
	"strings"
	"testing"
	"time"
)

func TestADelayLogReadsTheSameHoweverItWasSaved(t *testing.T) {
	for _, text := range []string{
		"0 5\n200 12.5\n",
		"\ufeff# time delay\r\n0\t5.0\r\n\r\n 200\t12.5 \r\n",
		"0,5\n200,12.5,\n",
		"\"0\";\"5\"\r\"200\";\"1.25e1\"",
	} {
		d, err := ReadDelays(strings.NewReader(text))
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		if d.At(0) != 5*time.Millisecond || d.At(time.Millisecond) != 12500*time.Microsecond || d.At(200*time.Millisecond) != d.At(0) {
			t.Errorf("%q gave %+v", text, d)
		}
	}
}

var badDelayLogs = map[string]string{
	"":             "no sample",
	"0 5":          "no sample after time 0",
	"10 1\n20":     "line 2: \"20\" is not a time and a delay",
	"10;12,5":      "not a time and a delay",
	"20 1\n10 1":   "line 2: time 10ms is below",
	"10 -1":        "out of range",
	"10 NaN":       "out of range",
	"time delay\n": "not a number",
}

func TestBadDelayLogsAreExplained(t *testing.T) {
	for text, want := range badDelayLogs {
		if _, err := ReadDelays(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzReadDelays(f *testing.F) {
	f.Add("0 5\n200 12.5\n", int64(7))
	for text := range badDelayLogs {
		f.Add(text, int64(0))
	}
	f.Fuzz(func(t *testing.T, text string, at int64) {
		if d, err := ReadDelays(strings.NewReader(text)); err == nil {
			if delay := d.At(time.Duration(at).Abs()); delay < 0 || delay > MaxLoggedDelay {
				t.Fatalf("a delay of %v", delay)
			}
		}
	})
}
