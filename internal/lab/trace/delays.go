package trace

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The limits of a delay log.
const (
	MaxDelaySamples = 5_000_000
	MaxLoggedDelay  = 10 * time.Second
)

// Delays is a repeating log of one-way delay beyond a path's least. A nil
// Delays adds none.
type Delays struct{ samples []DelaySample }

// A DelaySample is the delay that held from the sample before it until Until.
type DelaySample struct{ Until, Delay time.Duration }

// NewDelays returns a log of samples whose times do not decrease. It repeats after the last.
func NewDelays(samples []DelaySample) (*Delays, error) {
	if len(samples) == 0 || samples[len(samples)-1].Until <= 0 {
		return nil, errors.New("no sample after time 0: a delay log has a time and a delay, in milliseconds, on each line")
	}
	return &Delays{samples}, nil
}

// At returns the delay at a time.
func (d *Delays) At(now time.Duration) time.Duration {
	if d == nil {
		return 0
	}
	now %= d.samples[len(d.samples)-1].Until
	i, _ := slices.BinarySearchFunc(d.samples, now, func(s DelaySample, t time.Duration) int { return int(min(max(s.Until-t, -1), 1)) })
	return d.samples[i].Delay
}

// LoadDelays reads the delay log at a path, less any ".gz". The empty path is no log.
func LoadDelays(path string) (*Delays, error) {
	if path == "" {
		return nil, nil
	}
	path, _ = findFile(path)
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read delay log: %w", err)
	}
	defer func() { _ = f.Close() }()
	d, err := ReadDelays(f)
	if err != nil {
		return nil, fmt.Errorf("delay log %s: %w", path, err)
	}
	return d, nil
}

// ReadDelays parses lines of a time and a delay, both in milliseconds, in any
// form that Read accepts.
func ReadDelays(r io.Reader) (*Delays, error) {
	var gaps, delays packed
	var last time.Duration
	err := eachLine(r, func(line []byte) error {
		s, err := parseDelaySample(string(line))
		switch {
		case err != nil:
			return err
		case s.Until < last:
			return fmt.Errorf("time %v is below the one before it: sort the lines in rising order", s.Until)
		case gaps.count == MaxDelaySamples:
			return fmt.Errorf("more than %d samples: use a shorter log", MaxDelaySamples)
		}
		gaps.add(int64(s.Until - last))
		delays.add(int64(s.Delay))
		last = s.Until
		return nil
	})
	if err != nil {
		return nil, err
	}
	samples, until := make([]DelaySample, gaps.count), time.Duration(0)
	for i, gap := range gaps.all {
		until += time.Duration(gap)
		samples[i].Until = until
	}
	for i, delay := range delays.all {
		samples[i].Delay = time.Duration(delay)
	}
	return NewDelays(samples)
}

func parseDelaySample(line string) (s DelaySample, err error) {
	fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t\u00a0,;\"", r) })
	if len(fields) != 2 {
		return s, fmt.Errorf("%.40q is not a time and a delay: write two numbers of milliseconds, such as 200 12.5", line)
	}
	if s.Until, err = milliseconds(fields[0], MaxPeriod); err == nil {
		s.Delay, err = milliseconds(fields[1], MaxLoggedDelay)
	}
	return s, err
}

func milliseconds(text string, limit time.Duration) (time.Duration, error) {
	ms, err := strconv.ParseFloat(text, 64)
	if err != nil || !(ms >= 0 && ms <= float64(limit.Milliseconds())) {
		return 0, fmt.Errorf("%.40q is out of range or not a number: use 0 to %d milliseconds", text, limit.Milliseconds())
	}
	return time.Duration(ms * float64(time.Millisecond)), nil
}
