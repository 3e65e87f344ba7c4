package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"sprouttunnel/internal/textfile"
)

const (
	// maxLineBytes is far above any timestamp, and ends the reading of a binary file early.
	maxLineBytes = 4096
	// maxBlankLines in a row ends the reading of an endless or compressed run of nothing.
	maxBlankLines = 100_000
)

// ReadFile reads a Mahimahi file and names the trace after it.
func ReadFile(path string) (*Trace, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read trace: %w", err)
	}
	defer func() { _ = f.Close() }()
	t, err := Read(f)
	if err != nil {
		return nil, fmt.Errorf("trace %s: %w", path, err)
	}
	t.Name = strings.TrimSuffix(filepath.Base(path), ".gz")
	return t, nil
}

// Read parses a Mahimahi trace: one whole number of milliseconds on each line.
// It accepts gzip, a byte-order mark, UTF-16, any line ending, blank lines,
// stray spaces, comments from "# " on, and a spreadsheet's quotes and separators.
func Read(r io.Reader) (*Trace, error) {
	var gaps packed
	var last int64
	err := eachLine(r, func(field []byte) error {
		ms, err := parseTimestamp(field, last)
		switch {
		case err != nil:
			return err
		case gaps.count == MaxOpportunities:
			return errTooMany
		}
		gaps.add(ms - last)
		last = ms
		return nil
	})
	if err != nil {
		return nil, err
	}
	millis, ms := make([]int32, gaps.count), int64(0)
	for i, gap := range gaps.all {
		ms += gap
		millis[i] = int32(ms)
	}
	return fromMillis("", millis)
}

// eachLine calls use with each line that holds anything, tidied.
func eachLine(r io.Reader, use func(line []byte) error) error {
	text, err := decode(r)
	if err != nil {
		return err
	}
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, maxLineBytes)
	lines.Split(splitLines)
	line, blanks := 0, 0
	for lines.Scan() {
		line++
		field := tidy(lines.Bytes())
		if len(field) == 0 {
			if blanks++; blanks > maxBlankLines {
				return fmt.Errorf("line %d: over %d lines without a timestamp: is this a Mahimahi trace?", line, maxBlankLines)
			}
			continue
		}
		blanks = 0
		if err := use(field); err != nil {
			if lines.Err() != nil {
				break // the line was cut short, which is the real fault
			}
			return fmt.Errorf("line %d: %w", line, err)
		}
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("line %d: longer than %d bytes: a trace has one time in milliseconds on each line", line+1, maxLineBytes)
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, gzip.ErrChecksum):
		return fmt.Errorf("the gzip data is cut short or damaged near line %d: copy the file again", line)
	case err != nil:
		return fmt.Errorf("line %d: %w", line+1, err)
	}
	return nil
}

// tidy returns the timestamp on a line, or nothing for a line without one.
func tidy(line []byte) []byte {
	// The space tells a comment from a spreadsheet's error, such as #N/A.
	line, _, _ = bytes.Cut(line, []byte("# "))
	// Joined files have a byte-order mark midway, and DOS ends a file with Ctrl-Z.
	line = bytes.TrimSpace(bytes.Trim(line, "\ufeff\u200b\x1a"))
	if string(line) == "#" {
		return nil
	}
	line = bytes.TrimRight(line, ",; \t")
	if last := len(line) - 1; last > 1 && line[0] == '"' && line[last] == '"' {
		return line[1:last]
	}
	return line
}

// wholeNumber also takes 12.0 and 1.2e+01, as numerical tools write them, but
// not 12.000, which is twelve thousand in much of the world.
func wholeNumber(text string) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err == nil {
		return n, nil
	}
	_, decimals, _ := strings.Cut(text, ".")
	x, floatErr := strconv.ParseFloat(text, 64)
	if floatErr != nil || x != math.Trunc(x) || math.Abs(x) > 1<<53 || len(decimals) == 3 || strings.ContainsAny(text, "xX_") {
		return n, err
	}
	return int64(x), nil
}

func parseTimestamp(field []byte, previous int64) (int64, error) {
	ms, err := wholeNumber(string(field))
	switch {
	case ms > MaxPeriod.Milliseconds():
		return 0, fmt.Errorf("timestamp %.40s is over %v: count milliseconds from the start of the trace", field, MaxPeriod)
	case err != nil || ms < 0:
		return 0, fmt.Errorf("%.40q is not a timestamp: write one whole number of milliseconds, 0 or more, on each line", field)
	case ms < previous:
		return 0, fmt.Errorf("timestamp %d is below the %d before it: sort the lines in rising order", ms, previous)
	}
	return ms, nil
}

// decode undoes gzip and UTF-16. It goes by content, since names get changed.
func decode(r io.Reader) (io.Reader, error) {
	in := bufio.NewReader(r)
	if head, _ := in.Peek(2); bytes.Equal(head, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("the gzip header is damaged: copy the file again: %w", err)
		}
		in = bufio.NewReader(unzipped)
	}
	return textfile.NewReader(in), nil
}

// splitLines ends a line at LF, CRLF or a lone CR.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	for i, b := range data {
		switch {
		case b == '\n':
			return i + 1, data[:i], nil
		case b != '\r':
		case i+1 == len(data) && !atEOF:
			return 0, nil, nil
		case i+1 < len(data) && data[i+1] == '\n':
			return i + 2, data[:i], nil
		default:
			return i + 1, data[:i], nil
		}
	}
	if atEOF && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}

// Write writes one period in Mahimahi's format. The format takes the last
// timestamp for the period, so a trace that ends in silence gains one there.
func (t *Trace) Write(w io.Writer) error {
	out := bufio.NewWriter(w)
	put := func(ms int64) {
		_, _ = out.Write(append(strconv.AppendInt(out.AvailableBuffer(), ms, 10), '\n')) // Flush reports it
	}
	for _, ms := range t.millis {
		put(int64(ms))
	}
	if time.Duration(t.millis[len(t.millis)-1])*time.Millisecond < t.period {
		put(t.period.Milliseconds())
	}
	if err := out.Flush(); err != nil {
		return fmt.Errorf("write trace: %w", err)
	}
	return nil
}
