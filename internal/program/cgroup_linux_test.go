package program

import (
	"path/filepath"
	"testing"
)

func TestParseCgroup(t *testing.T) {
	for text, want := range map[string]cgroup{
		"0::/\n": ".", "1:cpu:/a\n0::/user.slice/a b.scope\n": "user.slice/a b.scope", "1:cpu:/a\n": "", "0::/../outside\n": "",
	} {
		if got, err := parseCgroup(text); got != want || (err != nil) != (want == "") {
			t.Errorf("%q gives %q, %v", text, got, err)
		}
	}
}

func FuzzParseCgroup(f *testing.F) {
	f.Add("0::/a/../b\n")
	f.Fuzz(func(t *testing.T, text string) {
		if path, err := parseCgroup(text); err == nil && !filepath.IsLocal(string(path)) {
			t.Errorf("%q leads out of the hierarchy", path)
		}
	})
}
