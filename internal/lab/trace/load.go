package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// Load resolves what a user typed: a constant rate in Mbit/s, the name of a
// built-in link (see Builtins), or the path of a Mahimahi file, less any ".gz".
func Load(spec string) (*Trace, error) {
	word := strings.ToLower(strings.TrimSpace(spec))
	if mbps, err := strconv.ParseFloat(word, 64); err == nil {
		if !(mbps >= MinMbps && mbps <= MaxMbps) {
			return nil, fmt.Errorf("rate %s is out of range: use %v to %v Mbit/s", word, MinMbps, MaxMbps)
		}
		return Constant(mbps), nil
	}
	// A recording that happens to be called lte.down must not be passed over.
	path, found := findFile(spec)
	if !found {
		if t, ok := Builtin(word, 1); ok {
			return t, nil
		}
	}
	t, err := ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("no trace %q: give a Mahimahi file, a rate in Mbit/s, or one of %s", spec, strings.Join(Builtins(), ", "))
	}
	return t, err
}

// findFile adds ".gz" to a path if only that file exists.
func findFile(path string) (string, bool) {
	if !exists(path) && exists(path+".gz") {
		return path + ".gz", true
	}
	return path, exists(path)
}

func exists(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

// A Pair is both directions of a link.
type Pair struct {
	Name     string
	Down, Up *Trace
}

// NewPair names a link after its two traces.
func NewPair(down, up *Trace) Pair {
	name := down.Name + " down, " + up.Name + " up"
	if stem := strings.TrimSuffix(down.Name, ".down"); stem == strings.TrimSuffix(up.Name, ".up") {
		name = stem
	}
	return Pair{Name: name, Down: down, Up: up}
}

// LoadPair resolves a link as a user typed it. That is a NAME for which there
// are traces NAME.down and NAME.up, either of those two, "DOWN,UP", or one
// trace for both directions. Each trace is as for Load.
func LoadPair(spec string) (Pair, error) {
	name := strings.TrimSuffix(spec, ".gz")
	stem := strings.TrimSuffix(strings.TrimSuffix(name, ".down"), ".up")
	down, up := stem+".down", stem+".up"
	switch {
	case exists(spec) && name == down && known(up):
		return LoadBoth(spec, up)
	case exists(spec) && name == up && known(down):
		return LoadBoth(down, spec)
	case !exists(spec) && known(down) && known(up):
		return LoadBoth(down, up)
	case known(spec):
		return LoadBoth(spec, spec)
	}
	first, second, _ := strings.Cut(spec, ",")
	pair, err := LoadBoth(first, cmp.Or(second, first))
	if err != nil && second == "" && known(down) != known(up) {
		return pair, fmt.Errorf("link %q needs both %q and %q, and one is missing: restore it, or name two traces as DOWN,UP", spec, down, up)
	}
	return pair, err
}

// LoadBoth loads a trace for each direction.
func LoadBoth(downSpec, upSpec string) (Pair, error) {
	down, err := Load(downSpec)
	if err != nil {
		return Pair{}, err
	}
	up, err := Load(upSpec)
	if err != nil {
		return Pair{}, err
	}
	return NewPair(down, up), nil
}

// known reports whether there is a file or a built-in trace of that name.
func known(name string) bool {
	_, found := findFile(name)
	_, builtin := builtins[strings.ToLower(name)]
	return found || builtin
}
