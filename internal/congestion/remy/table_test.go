package remy

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"sprouttunnel/internal/proptest"
)

const twoRules = `version = 1

[[rule]] # the queue is short
ack_ewma_ms = [0, 16384]
send_ewma_ms = [0, 16384]
rtt_ratio = [0, 1.5]
window_multiple = 1
window_increment = 0.5
interval_ms = 0.1

[[rule]]
ack_ewma_ms = [0, 16384]
send_ewma_ms = [0, 16384]
rtt_ratio = [1.5, 16384]
window_multiple = 0.9
window_increment = -1
interval_ms = 2
`

func edited(from, to string) string { return strings.Replace(twoRules, from, to, 1) }

func TestParseReadsFilesAsPeopleSaveThem(t *testing.T) {
	short, long := everywhere.Cut(RTTRatio, 1.5)
	want := []Rule{{short, Action{1, 0.5, 0.1}}, {long, Action{0.9, -1, 2}}}
	utf16 := func(order unicode.Endianness) string {
		text, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(twoRules)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	for name, text := range map[string]string{
		"clean":           twoRules,
		"BOM":             "\ufeff" + twoRules,
		"CRLF":            strings.ReplaceAll(twoRules, "\n", "\r\n"),
		"CR":              strings.ReplaceAll(twoRules, "\n", "\r"),
		"UTF-16 LE":       utf16(unicode.LittleEndian),
		"UTF-16 BE":       utf16(unicode.BigEndian),
		"upper case":      strings.ToUpper(twoRules),
		"no-break spaces": strings.ReplaceAll(twoRules, " ", "\u00a0"),
		"stray spaces":    strings.ReplaceAll(twoRules, "\n", " \t\n  "),
		"UTF-16, no mark": utf16(unicode.LittleEndian)[2:],
		"Latin-1 comment": "# caf\xe9\n" + twoRules,
	} {
		table, err := Parse([]byte(text))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if !slices.Equal(table.Rules(), want) {
			t.Errorf("%s: read as %v", name, table.Rules())
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{edited("[1.5, ", "[2, "), "gap beside rule 1 at ack_ewma_ms [0, 16384], send_ewma_ms [0, 16384], rtt_ratio [1.5, 2]"},
		{edited("[1.5, 16384]", "[1.5, 100]"), "gap beside rule 2"},
		{edited("[1.5, ", "[1.25, "), "rule 2 overlaps rule 1 at ack_ewma_ms [0, 16384], send_ewma_ms [0, 16384], rtt_ratio [1.25, 1.5]"},
		{edited("0.9", "90"), "rule 2: window_multiple 90 is out of range"},
		{edited("0.9", "nan"), "rule 2: window_multiple NaN is out of range"},
		{edited("0.5\n", "inf\n"), "rule 1: window_increment +Inf is out of range"},
		{edited("= 2\n", "= -2\n"), "rule 2: interval_ms -2 is out of range"},
		{edited("[0, 1.5]", "[1.5, 0]"), "rule 1: rtt_ratio [1.5, 0] is not a range"},
		{edited("[0, 1.5]", "[0, 1,5]"), "rule 1: rtt_ratio is missing or not a range"},
		{edited("0.9", "true"), "rule 2: window_multiple is missing or not a number"},
		{strings.Repeat("a.", 100_000) + "a = 1", "line 1 nests too deeply"},
		{"a = " + strings.Repeat("{a =\n", 100_000), "line 1 has quotes or braces"},
		{edited("interval_ms = 2\n", ""), "rule 2: interval_ms is missing"},
		{edited("interval_ms", "interval"), `rule 1: unknown key "interval"`},
		{twoRules + "Interval_ms = 3\n", "rule 2: interval_ms is set twice"},
		{edited("0.9", "0,9"), "line 15"},
		{edited("version = 1", "version = 2\nnovelty = 1"), "version 2 is not one that this release reads"},
		{edited("version = 1", ""), "there is no version"},
		{edited("version = 1", `version = "1"`), "line 1 has quotes"},
		{"```toml\n" + twoRules + "```\n", "Markdown fence"},
		{"version = 1\n", "there are no rules"},
		{"v\x00\x00\x00e\x00\x00\x00", "not UTF-8"},
		{twoRules + strings.Repeat(twoRules[len("version = 1"):], MaxRules/2), "use at most 1024"},
		{strings.Repeat("#", MaxFileBytes+1), "over 1 MiB"},
	} {
		if _, err := Parse([]byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got error %v, want one with %q", err, c.want)
		}
	}
}

func TestLoadNamesTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "rules.toml")
	if err := os.WriteFile(path, []byte(edited("0.9", "90")), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{path, path + ".missing", "/dev/zero"} {
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("Load(%q) gave %v", path, err)
		}
	}
}

func TestLookupClampsSignals(t *testing.T) {
	table, err := Parse([]byte(twoRules))
	if err != nil {
		t.Fatal(err)
	}
	for ratio, want := range map[float64]int{-1: 0, 0: 0, 1.49: 0, 1.5: 1, MaxSignal: 1, math.Inf(1): 1} {
		if got, _ := table.Lookup(&Memory{1e9, 0, ratio}); got != want {
			t.Errorf("ratio %v found rule %d, want %d", ratio, got, want)
		}
	}
}

func TestAnyPartitionIsAcceptedUntilARuleIsRemoved(t *testing.T) {
	proptest.Check(t, func(t *rapid.T) {
		rules := []Rule{{Region: everywhere}}
		for range rapid.IntRange(1, 30).Draw(t, "cuts") {
			i, signal := rapid.IntRange(0, len(rules)-1).Draw(t, "rule"), rapid.IntRange(0, Signals-1).Draw(t, "signal")
			share := rapid.Float64Range(0.4, 0.6).Draw(t, "share")
			below, above := rules[i].Cut(signal, rules[i].Low[signal]*(1-share)+rules[i].High[signal]*share)
			rules[i].Region = below
			rules = append(rules, Rule{above, Action{Multiple: share}})
		}
		table, err := New(rules)
		if err != nil {
			t.Fatal(err)
		}
		for want, rule := range rules {
			if got, _ := table.Lookup(&rule.Low); got != want {
				t.Fatalf("the corner of rule %d finds rule %d", want, got)
			}
		}
		if again, err := Parse(table.Marshal()); err != nil || !slices.Equal(again.Rules(), rules) {
			t.Fatalf("the table does not survive its file: %v", err)
		}
		removed := rapid.IntRange(0, len(rules)-1).Draw(t, "removed")
		if _, err := New(slices.Delete(rules, removed, removed+1)); err == nil || !strings.Contains(err.Error(), "gap") {
			t.Fatalf("a missing rule gave %v", err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(twoRules))
	f.Add([]byte(edited("[1.5, ", "[2, ")))
	f.Add(builtinFile)
	f.Fuzz(func(t *testing.T, data []byte) {
		table, err := Parse(data)
		if err != nil {
			return
		}
		for want, rule := range table.Rules() {
			if got, action := table.Lookup(&rule.Low); got != want || action.Check() != nil {
				t.Fatalf("the corner of rule %d finds rule %d, with action %v", want, got, action)
			}
		}
		if again, err := Parse(table.Marshal()); err != nil || !slices.Equal(again.Rules(), table.Rules()) {
			t.Fatalf("the table does not survive its file: %v", err)
		}
	})
}
