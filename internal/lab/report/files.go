package report

import (
	"fmt"
	"os"
	"path/filepath"

	"sprouttunnel/internal/atomicfile"
	"sprouttunnel/internal/lab/trace"
)

// Files names where to save a report's page and picture. An empty path is skipped.
type Files struct{ HTML, SVG string }

// Check finds a path that cannot work, before a long run would be lost to it.
func (f Files) Check() error {
	if f.HTML != "" && filepath.Clean(f.HTML) == filepath.Clean(f.SVG) {
		return fmt.Errorf("the page and the picture would both be saved as %s: give each its own name", f.HTML)
	}
	for _, path := range []string{f.HTML, f.SVG} {
		if path == "" {
			continue
		}
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return fmt.Errorf("cannot save to %s, which is not a plain file: name a file", path)
		}
		// "--html commute.down" is an easy slip, and a recording cannot be made again.
		if _, err := trace.ReadFile(path); err == nil {
			return fmt.Errorf("saving to %s would replace a trace: name another file", path)
		}
		probe, err := os.CreateTemp(filepath.Dir(path), ".probe")
		if err != nil {
			return fmt.Errorf("cannot save %s: choose a folder that exists and that you may write to", path)
		}
		_ = probe.Close()
		_ = os.Remove(probe.Name())
	}
	return nil
}

// Save writes the files.
func (f Files) Save(r *Report) error {
	for _, file := range []struct {
		path string
		draw func() ([]byte, error)
	}{{f.HTML, r.HTML}, {f.SVG, r.SVG}} {
		if file.path == "" {
			continue
		}
		data, err := file.draw()
		if err != nil {
			return err
		}
		if err := atomicfile.Write(file.path, data, 0o644); err != nil {
			return err
		}
	}
	return nil
}
