package report

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"sprouttunnel/internal/lab/measure"
)

const awkwardName = `</h2><script>alert("x")</script> & "more"`

func sample() *Report {
	run := func(scheme string, tunnel bool, mbps, delay float64) Run {
		series := &measure.Series{StepMs: 500, CapacityMbps: []float64{5, 0, 7}, WireMbps: []float64{mbps, 0, mbps}, CallDelayMs: []float64{0, delay, 40}}
		return Run{
			Scheme: scheme, Tunnel: tunnel,
			Down: measure.Figures{CapacityMbps: 4, BulkMbps: mbps, WireMbps: mbps, CallP95Ms: delay, CallInTime: 0.5, Series: series},
			Up:   measure.Figures{Series: &measure.Series{StepMs: 500, CapacityMbps: []float64{0, 0, 0}}},
		}
	}
	return &Report{Load: "call, download", DelayMs: 20, Links: []Link{{
		Name: awkwardName + "\x1b[2J\n\xff", DurationS: 1.5,
		Runs: []Run{run("sprout", true, 3.25, 80), run("cubic", false, 3.9, 9000)},
	}}}
}

func TestTableShowsTheLoadedDirectionAndNoControlCodes(t *testing.T) {
	var out strings.Builder
	if err := sample().WriteTable(&out); err != nil {
		t.Fatal(err)
	}
	text := out.String()
	if !regexp.MustCompile(`(?m)^sprout +3\.25 +80 +0 +50\.0 +3\.25 +0$`).MatchString(text) || strings.ContainsAny(text, "\x1b") || strings.Contains(text, "uplink") {
		t.Errorf("got\n%s", text)
	}
}

func TestNamesStayTextInThePageAndThePicture(t *testing.T) {
	single := sample()
	single.Links[0].Runs = single.Links[0].Runs[:1]
	for _, r := range []*Report{sample(), single} {
		page, err := r.HTML()
		if err != nil {
			t.Fatal(err)
		}
		picture, err := r.SVG()
		if err != nil {
			t.Fatal(err)
		}
		for _, file := range [][]byte{page, picture} {
			if found := regexp.MustCompile(`<script|<link|src=|href=|NaN|Inf\b|ZgotmplZ`).Find(file); found != nil {
				t.Errorf("the output holds %s", found)
			}
		}
		if text := xmlText(t, picture); !strings.Contains(text, awkwardName) {
			t.Errorf("the picture's text lacks the name:\n%s", text)
		}
	}
}

func xmlText(t *testing.T, file []byte) string {
	t.Helper()
	var text strings.Builder
	for decoder := xml.NewDecoder(bytes.NewReader(file)); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return text.String()
		} else if err != nil {
			t.Fatal(err)
		}
		if data, ok := token.(xml.CharData); ok {
			text.Write(data)
		}
	}
}

func TestBetterIsUpAndToTheRight(t *testing.T) {
	dots := sample().Links[0].views()[0].scatters()[0].Dots
	if prompt, fast := dots[0], dots[1]; prompt.X <= fast.X || fast.Y >= prompt.Y {
		t.Errorf("the prompt scheme is at %+v and the fast one at %+v", prompt, fast)
	}
}

func TestNamesOfEqualSchemesDoNotOverlap(t *testing.T) {
	c := newChart("", scatterWidth, scatterHeight, linearAxis("", 1), linearAxis("", 1))
	var taken []box
	for range 9 {
		b := c.name(dot{X: c.x.to, Y: 200}, "sprout-classic", taken)
		if slices.ContainsFunc(taken, func(o box) bool { return b.overlap(o) > 0 }) || b.x+b.width > c.x.to {
			t.Fatalf("%v is off the chart or on one of %v", b, taken)
		}
		taken = append(taken, b)
	}
}

func TestAxesCoverTheirValuesWithRoundTicks(t *testing.T) {
	if got := linearAxis("", 7.3).ticks; !slices.Equal(got, []float64{0, 2, 4, 6, 8}) {
		t.Errorf("linear ticks %v", got)
	}
	if got := delayAxis("", 23, 480).ticks; !slices.Equal(got, []float64{20, 50, 100, 200, 500}) {
		t.Errorf("delay ticks %v", got)
	}
}

func TestJSONHasSeriesOnlyOnRequest(t *testing.T) {
	r := sample()
	for _, series := range []bool{false, true} {
		var out bytes.Buffer
		var got struct {
			Version int
			Report
		}
		if err := errors.Join(r.WriteJSON(&out, series), json.Unmarshal(out.Bytes(), &got)); err != nil {
			t.Fatal(err)
		}
		if down := got.Links[0].Runs[1].Down; got.Version != 1 || down.CallP95Ms != 9000 || (down.Series != nil) != series {
			t.Errorf("with series %v, got %s", series, &out)
		}
	}
}

func TestCheckFindsBadPathsAndLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	for path, ok := range map[string]bool{dir: false, filepath.Join(dir, "absent", "a.svg"): false, filepath.Join(dir, "a.svg"): true} {
		if err := (Files{SVG: path}).Check(); (err == nil) != ok {
			t.Errorf("%s: %v", path, err)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestCheckReplacesAReportButNotATrace(t *testing.T) {
	t.Chdir(t.TempDir())
	files := Files{HTML: "page.html", SVG: "picture.svg"}
	if err := errors.Join(os.WriteFile("commute.down", []byte("1\n2\n"), 0o600), files.Save(sample()), files.Check()); err != nil {
		t.Fatal(err)
	}
	for f, want := range map[Files]string{
		{HTML: "commute.down"}:  "replace a trace",
		{SVG: "commute.down"}:   "replace a trace",
		{HTML: "a", SVG: "./a"}: "its own name",
	} {
		if err := f.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", f, err, want)
		}
	}
}
