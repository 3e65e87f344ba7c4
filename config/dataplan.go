package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A DataPlan is one [links.NAME] table.
type DataPlan struct {
	// Name is an interface's, in any letter case. A * stands for any text, and all that match share the plan.
	Name    string
	Metered Metered
	// Cap is the bytes allowed each month, or zero for no limit.
	Cap uint64
	// ResetDay is the day of the month on which the count starts again, from 1 to 31.
	ResetDay int
	// AtCap is AtCapCalls or AtCapNothing.
	AtCap string
}

// Metered says when a link's data counts.
type Metered string

// The values of Metered. MeteredAuto follows NetworkManager.
const (
	MeteredAlways Metered = "always"
	MeteredNever  Metered = "never"
	MeteredAuto   Metered = "auto"
)

// What a link carries at its cap.
const (
	AtCapCalls   = "calls"
	AtCapNothing = "nothing"
)

const (
	// A cap under minCap would be used up by one day's keepalives.
	minCap, maxCap = 1e6, 1e15
	// maxDataPlans bounds the work for each reading of the counters.
	maxDataPlans = 64
	lastResetDay = 31
)

// readDataPlans puts the most specific name first, since a link takes the first that matches.
func readDataPlans(top table) (plans []DataPlan) {
	values, _ := get[map[string]any](top, "links", "each link's settings "+linkSection.place)
	tables := top.reader.newTable(top.keyOf("links"), values)
	if len(values) > maxDataPlans {
		top.fail("links", "%d tables are too many: use * in names to make %d or fewer", len(values), maxDataPlans)
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		settings, isTable := values[name].(map[string]any)
		if _, err := parseInterfacePattern(name); err != nil {
			tables.fail(name, "%v", err)
		} else if !isTable {
			tables.fail(name, "found %s: write each link's settings %s", describe(values[name]), linkSection.place)
		} else {
			plans = append(plans, readDataPlan(name, top.reader.newTable(tables.keyOf(name), settings)))
		}
	}
	slices.SortStableFunc(plans, func(a, b DataPlan) int {
		literal := func(p DataPlan) int { return len(p.Name) - strings.Count(p.Name, "*") }
		return cmp.Or(cmp.Compare(literal(b), literal(a)), cmp.Compare(len(a.Name), len(b.Name)))
	})
	return plans
}

func readDataPlan(name string, t table) DataPlan {
	t.only(linkSection)
	plan := DataPlan{Name: name, Metered: readMetered(t), ResetDay: 1, AtCap: t.choice("at_cap", AtCapCalls, AtCapCalls, AtCapNothing)}
	if text, ok := get[string](t, "cap", `a size with its unit, in quotes, such as "20 GB"`); ok {
		var err error
		if plan.Cap, err = parseCap(text); err != nil {
			t.fail("cap", "%q %v", text, err)
		}
	}
	if day, ok := get[int64](t, "reset_day", "a day of the month such as 15, without quotes"); ok {
		if plan.ResetDay = int(day); day < 1 || day > lastResetDay {
			t.fail("reset_day", "%d is not a day of the month: use 1 to %d", day, lastResetDay)
		}
	}
	if t.has("at_cap") {
		t.require("cap", `at_cap needs it: add a size such as "20 GB", or remove at_cap`)
	}
	if plan.Metered == MeteredNever && t.has("cap") {
		t.fail("cap", "a link with metered = false is not counted: remove one of the two")
	}
	return plan
}

// readMetered takes a table's presence to mean that its link is metered.
func readMetered(t table) Metered {
	switch value := t.values["metered"].(type) {
	case nil:
	case bool:
		if !value {
			return MeteredNever
		}
	default:
		if text, _ := value.(string); fold(text) == string(MeteredAuto) {
			return MeteredAuto
		}
		t.fail("metered", `found %s: write true or false without quotes, or "auto" to follow NetworkManager`, describe(value))
	}
	return MeteredAlways
}

var (
	capText = regexp.MustCompile(`^(\d*\.?\d+)[\s\p{Zs}]*([a-z]*)$`)
	// thousandsPoint is a number such as 1.500, which is 1,500 in much of the world.
	thousandsPoint = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
	sizeUnits      = map[string]float64{
		"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	}
)

// parseCap's errors continue a sentence that begins with the text.
func parseCap(text string) (uint64, error) {
	parts := capText.FindStringSubmatch(fold(text))
	switch {
	case parts == nil:
		return 0, errors.New(`is not a size: write one such as "20 GB" or "1.5 GB", with no commas`)
	case sizeUnits[parts[2]] == 0:
		return 0, errors.New("has no known unit: end it in MB, GB or TB, or in MiB, GiB or TiB")
	case thousandsPoint.MatchString(parts[1]):
		return 0, fmt.Errorf("is ambiguous: write %s for the larger number, or %s0 for the smaller", strings.Replace(parts[1], ".", "", 1), parts[1])
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // One that is too large is infinite.
	bytes := number * sizeUnits[parts[2]]
	if bytes < minCap || bytes > maxCap {
		return 0, errors.New("is out of range: use 1 MB to 1000 TB, or remove the line for no cap")
	}
	return uint64(bytes + 0.5), nil
}

// WithoutInterfaces returns a copy of a client's c that also excludes those interfaces.
func (c *Config) WithoutInterfaces(names []string) *Config {
	copied, client := *c, *c.Client
	client.ExcludeInterfaces, copied.Client = slices.Concat(client.ExcludeInterfaces, names), &client
	return &copied
}
