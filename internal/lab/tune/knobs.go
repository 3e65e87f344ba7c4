package tune

import (
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"

	"sprouttunnel/internal/congestion/sprout"
)

// knobs lists the fields of sprout.Params, each a float64 or a time.Duration.
var knobs = func() (names []string) {
	for _, f := range reflect.VisibleFields(reflect.TypeFor[sprout.Params]()) {
		if !f.Anonymous {
			names = append(names, f.Name)
		}
	}
	return names
}()

func field(p *sprout.Params, name string) reflect.Value {
	return reflect.ValueOf(p).Elem().FieldByName(name)
}

// scaled returns p with each knob multiplied by e to the power of its step. For
// Confidence it is the odds that are multiplied, which keeps it a probability.
func scaled(p sprout.Params, steps []float64) sprout.Params {
	for i, name := range knobs {
		switch f, factor := field(&p, name), math.Exp(steps[i]); {
		case name == "Confidence":
			odds := factor * f.Float() / (1 - f.Float())
			f.SetFloat(rounded(odds / (1 + odds)))
		case f.CanInt():
			f.SetInt(int64(rounded(float64(f.Int()) * factor)))
		default:
			f.SetFloat(rounded(f.Float() * factor))
		}
	}
	return p
}

// rounded keeps two significant digits, which is as far as the figures can tell values apart.
func rounded(v float64) float64 {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', 2, 64), 64) // it has just been formatted
	return v
}

// Format returns the parameters as Set reads them.
func Format(p sprout.Params) string {
	items := make([]string, len(knobs))
	for i, name := range knobs {
		items[i] = fmt.Sprintf("%s=%v", name, field(&p, name).Interface())
	}
	return strings.Join(items, ",")
}

// Set applies a list such as "Budget=9ms,Confidence=0.7".
func Set(p *sprout.Params, list string) error {
	for item := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		name, text, _ := strings.Cut(item, "=")
		d, durationErr := time.ParseDuration(text)
		v, floatErr := strconv.ParseFloat(text, 64)
		switch f := field(p, name); {
		case f.CanInt() && durationErr == nil && d >= 0:
			f.SetInt(int64(d))
		case f.CanFloat() && floatErr == nil && v >= 0:
			f.SetFloat(v)
		default:
			return fmt.Errorf("cannot set %q: write items like those of %s", item, Format(*p))
		}
	}
	return nil
}
