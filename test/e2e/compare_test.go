package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"sprouttunnel/internal/lab/report"
)

func TestCompareRunsTheTunnelAndItsRivalsOnTheKernel(t *testing.T) {
	t.Parallel()
	page := filepath.Join(t.TempDir(), "page.html")
	cmd := labCommand(t, "compare", "2", "--real", "--controller", "sprout:latency",
		"--reference", "cubic,cubic-codel", "--warmup", "0s", "-t", "3s", "--jobs", "3", "--json", "--html", page)
	var complaints strings.Builder
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, &complaints)
	}
	var r report.Report
	must(t, json.Unmarshal(out, &r))
	if !r.Real || len(r.Links[0].Runs) != 3 {
		t.Fatalf("got %s", out)
	}
	for _, run := range r.Links[0].Runs {
		if run.Down.BulkMbps == 0 || run.Up.CallMbps == 0 || run.Down.Utilization > 1.01 {
			t.Errorf("%s carried %+v down and %+v up", run.Scheme, run.Down, run.Up)
		}
	}
	text, err := os.ReadFile(page)
	must(t, err)
	if !strings.Contains(string(text), "Measured on the kernel") {
		t.Error("the page does not say how it was made")
	}
}
