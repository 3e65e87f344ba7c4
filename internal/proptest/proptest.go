// Package proptest runs property tests from a fixed seed.
package proptest

import (
	"flag"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

// Check is rapid.Check, seeded unless -rapid.seed chooses another seed.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	setDefault(t, "rapid.seed", "1")
	setDefault(t, "rapid.nofailfile", "true")
	rapid.Check(t, property)
}

// CheckFew is Check for a costly property: it tries only so many cases, unless
// -rapid.checks asks for another number. The test must not be parallel.
func CheckFew(t *testing.T, cases int, property func(*rapid.T)) {
	t.Helper()
	const name = "rapid.checks"
	defer set(t, name, flag.Lookup(name).Value.String())
	setDefault(t, name, strconv.Itoa(cases))
	Check(t, property)
}

func setDefault(t *testing.T, name, value string) {
	if f := flag.Lookup(name); f.Value.String() == f.DefValue {
		set(t, name, value)
	}
}

func set(t *testing.T, name, value string) {
	if err := flag.Set(name, value); err != nil {
		t.Fatal(err)
	}
}
