package speedtest

import (
	"strings"
	"testing"
)

func TestTheTextNamesTheKindOfQueue(t *testing.T) {
	for queues, want := range map[[2]string]string{
		{"shared", "shared"}: "\nThe network has one queue for all traffic.\n",
		{"l4s", "shared"}:    "\nThe network has an L4S queue for calls on the way down, and one queue for all traffic on the way up.\n",
		{"", "separate"}:     "\nThe network has a separate queue for calls on the way up.\n",
		{"", ""}:             "Summary.\nIt used",
	} {
		var text strings.Builder
		r := Result{Summary: "Summary.", DownloadQueue: queues[0], UploadQueue: queues[1]}
		if err := r.WriteText(&text); err != nil || !strings.Contains(text.String(), want) {
			t.Errorf("%q: got %q, %v", queues, text.String(), err)
		}
	}
}
