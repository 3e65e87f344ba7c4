package history

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// longAgo matches the units that time.ParseDuration lacks, and what follows them.
var longAgo = regexp.MustCompile(`^(\d{1,4}(?:\.\d+)?)([dwy])(.*)$`)

// ParseTime reads a time in the past: an age such as 90m, 2h or 7d, the latest
// time of day such as 10:00, "today", "yesterday", or a date with or without a time.
func ParseTime(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	if age, ok := parseAge(strings.ToLower(strings.ReplaceAll(text, " ", ""))); ok {
		return now.Add(-age), nil
	}
	if back, ok := map[string]int{"today": 0, "yesterday": 1}[strings.ToLower(text)]; ok {
		return daysTable.start(now).AddDate(0, 0, -back), nil
	}
	for _, layout := range []string{"15:04", "15:04:05", "3PM", "3:04PM"} {
		if clock, err := time.Parse(layout, strings.ToUpper(text)); err == nil {
			at := time.Date(now.Year(), now.Month(), now.Day(), clock.Hour(), clock.Minute(), clock.Second(), 0, now.Location())
			if at.After(now) {
				at = at.AddDate(0, 0, -1)
			}
			return at, nil
		}
	}
	for _, layout := range []string{time.DateOnly, time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04", "2006-01-02T15:04:05", time.RFC3339} {
		if at, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			if at.After(now) {
				return time.Time{}, fmt.Errorf("%q is in the future", text)
			}
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time in the past: use an age such as 90m, 2h or 7d, a time such as 10:00, or a date such as %s", text, now.Format(time.DateOnly))
}

func parseAge(text string) (age time.Duration, ok bool) {
	const century = 100 * 365 * day // Sums stay far from overflow.
	if m := longAgo.FindStringSubmatch(text); m != nil {
		count, _ := strconv.ParseFloat(m[1], 64) // The pattern allows only numbers.
		unit := map[string]time.Duration{"d": day, "w": 7 * day, "y": 365 * day}[m[2]]
		if age, text = time.Duration(min(count*float64(unit), float64(century))), m[3]; text == "" {
			return age, age > 0
		}
	}
	rest, err := time.ParseDuration(text)
	return age + min(rest, century), err == nil && rest > 0
}
