package tunnel

import (
	"fmt"
	"strings"
	"testing"

	"sprouttunnel/internal/hostnet"
)

func TestLinksKeepTheirPaths(t *testing.T) {
	var table linkTable
	// Each step is the links found, with the path that each should get.
	for _, step := range []string{
		"=0", "a=0", "a=0 b=1", "b=1", "c=2 b=1", "a=0 b=1", "d=0 b=1", "=0", "e=3 d=0 b=1 c=2", "f=3 g=0 h=1 i=2",
	} {
		var found []hostnet.Link
		for field := range strings.FieldsSeq(step) {
			name, _, _ := strings.Cut(field, "=")
			found = append(found, hostnet.Link{Name: name})
		}
		table.present = table.assign(found)
		var got []string
		for _, l := range table.present {
			got = append(got, fmt.Sprint(l.Name, "=", l.id))
		}
		if got := strings.Join(got, " "); got != step {
			t.Fatalf("got %s, want %s", got, step)
		}
	}
}
