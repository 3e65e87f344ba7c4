package hostplan

import (
	"slices"
	"testing"
)

func FuzzSearchDomains(f *testing.F) {
	f.Add([]byte("search lan . COM\ndomain a..b.\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		if domains := parseSearch(content); slices.Contains(domains, "") || slices.Contains(domains, "com") {
			t.Errorf("%q would draw every query", domains)
		}
	})
}
