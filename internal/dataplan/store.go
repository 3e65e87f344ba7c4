package dataplan

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/atomicfile"
)

const (
	storeVersion = 1
	// maxStoreSize holds two months of several hundred plans.
	maxStoreSize = 1 << 20
)

// stored is the file's format, which every later release must read.
type stored struct {
	Version int              `json:"version"`
	Plans   map[string]daily `json:"plans"`
	// Counters are the totals of devices at SavedAt. Within one Boot they show what was used since.
	SavedAt  time.Time       `json:"saved_at"`
	Boot     string          `json:"boot"`
	Counters []storedCounter `json:"counters"`
}

type storedCounter struct {
	Name  string `json:"name"`
	Index int    `json:"index"`
	Bytes uint64 `json:"bytes"`
}

func parseStored(r io.Reader) (s stored, err error) {
	if err := json.NewDecoder(io.LimitReader(r, maxStoreSize)).Decode(&s); err != nil {
		return stored{}, err
	}
	if s.Version != storeVersion {
		return stored{}, fmt.Errorf("it has format %d, and this release reads %d", s.Version, storeVersion)
	}
	for _, days := range s.Plans {
		for date := range days {
			if _, err := time.Parse(time.DateOnly, date); err != nil {
				return stored{}, err
			}
		}
	}
	return s, nil
}

// load sets a file that it cannot read aside, so that the next save does not destroy it.
func load(path string) (stored, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return stored{}, nil
	}
	var s stored
	if err == nil {
		s, err = parseStored(file)
		_ = file.Close()
	}
	if err != nil {
		aside := path + ".damaged"
		err = errors.Join(fmt.Errorf("%s is set aside as %s: %w", path, filepath.Base(aside), err), os.Rename(path, aside))
	}
	return s, err
}

func (s stored) save(path string) error {
	data, err := json.Marshal(s)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path), 0o700)
	}
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(data, '\n'), 0o600)
}

// lasting returns the counters that stay valid while the daemon is stopped. A link
// that NetworkManager flags may be on another network meanwhile.
func (a *accounts) lasting() (all []storedCounter) {
	for _, c := range a.counters {
		if c.plan.Metered == config.MeteredAlways {
			all = append(all, storedCounter{c.name, c.index, c.bytes})
		}
	}
	return all
}

// restore takes up the saved use. The next reading then charges what was used since the save.
func (a *accounts) restore(now time.Time, s stored, boot string) {
	if a.days = s.Plans; a.days == nil {
		a.days = map[string]daily{}
	}
	for _, c := range s.Counters {
		d := device{name: c.Name, index: c.Index, bytes: c.Bytes}
		plan, metered := a.planFor(d)
		if from, _ := period(now, plan.ResetDay); metered && boot != "" && boot == s.Boot && !s.SavedAt.Before(from) {
			a.counters = append(a.counters, counter{d, plan})
		}
	}
}
