package remy

import (
	_ "embed"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/BurntSushi/toml"

	"sprouttunnel/internal/textfile"
)

const (
	// Version is the format that Marshal writes and the newest that Parse reads.
	Version = 1
	// MaxFileBytes leaves room for MaxRules commented rules in UTF-16.
	MaxFileBytes = 1 << 20

	versionKey   = "version"
	ruleKey      = "rule"
	multipleKey  = "window_multiple"
	incrementKey = "window_increment"
	intervalKey  = "interval_ms"
)

var signalKeys = [Signals]string{"ack_ewma_ms", "send_ewma_ms", "rtt_ratio"}

//go:embed builtin.toml
var builtinFile []byte

var builtin = sync.OnceValue(func() *Table {
	t, err := Parse(builtinFile)
	if err != nil {
		panic("the built-in Remy table is invalid: " + err.Error())
	}
	return t
})

// Builtin returns the table that ships in the binary.
func Builtin() *Table { return builtin() }

// Load reads and checks a table's file.
func Load(path string) (*Table, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the rule table: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read the rule table: %w", err)
	}
	t, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("rule table %s: %w", path, err)
	}
	return t, nil
}

// Parse checks the contents of a table's file: TOML in UTF-8 or UTF-16.
func Parse(data []byte) (*Table, error) {
	if len(data) > MaxFileBytes {
		return nil, errors.New("the file is over 1 MiB: name a table that `sprouttunnel train` wrote")
	}
	// Bytes of a legacy code page become U+FFFD, which is harmless in a comment.
	text := strings.ToValidUTF8(textfile.Decode(data), "\ufffd")
	if strings.Contains(text, "\x00") {
		return nil, errors.New("the file is not UTF-8 or UTF-16 text: save it as UTF-8")
	}
	source := plainSpaces.Replace(text)
	if err := checkFlat(source); err != nil {
		return nil, err
	}
	var document map[string]any
	if _, err := toml.Decode(source, &document); err != nil {
		return nil, fmt.Errorf("the file is not valid TOML: %w", err)
	}
	rules, err := decodeRules(document)
	if err != nil {
		return nil, err
	}
	return New(rules)
}

// plainSpaces undoes what editors and web pages do to white space.
var plainSpaces = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ")

// checkFlat refuses syntax that no table needs. The TOML library takes
// quadratic memory over nested names, and quotes could hide them from this check.
func checkFlat(source string) error {
	const maxMarks = 8 // a range has one bracket and two points
	for i, line := range strings.Split(source, "\n") {
		code, _, _ := strings.Cut(line, "#")
		switch {
		case strings.Contains(code, "```"):
			return fmt.Errorf("line %d is a Markdown fence: remove it", i+1)
		case strings.ContainsAny(code, `"'{`):
			return fmt.Errorf("line %d has quotes or braces: write names and numbers without them", i+1)
		case strings.Count(code, ".")+strings.Count(code, "[") > maxMarks:
			return fmt.Errorf("line %d nests too deeply: write one key and its number or range", i+1)
		}
	}
	return nil
}

func decodeRules(document map[string]any) ([]Rule, error) {
	// The version comes first: a later format may have keys that this one lacks.
	top, keyErr := knownKeys(document, versionKey, ruleKey)
	version, ok := number(top[versionKey])
	if !ok {
		return nil, fmt.Errorf("there is no version number: begin the file with `version = %d`", Version)
	}
	if version != Version {
		return nil, fmt.Errorf("version %v is not one that this release reads: use version %d, or upgrade", version, Version)
	}
	if keyErr != nil {
		return nil, keyErr
	}
	entries, ok := top[ruleKey].([]map[string]any)
	if !ok {
		return nil, errors.New("there are no rules: begin each with a line [[rule]]")
	}
	rules := make([]Rule, len(entries))
	for i, entry := range entries {
		if err := decodeRule(entry, &rules[i]); err != nil {
			return nil, fmt.Errorf("rule %d: %w", i+1, err)
		}
	}
	return rules, nil
}

func decodeRule(entry map[string]any, rule *Rule) error {
	actionKeys := []string{multipleKey, incrementKey, intervalKey}
	fields, err := knownKeys(entry, slices.Concat(signalKeys[:], actionKeys)...)
	if err != nil {
		return err
	}
	for s, key := range signalKeys {
		var lowOK, highOK bool
		if pair, _ := fields[key].([]any); len(pair) == 2 {
			rule.Low[s], lowOK = number(pair[0])
			rule.High[s], highOK = number(pair[1])
		}
		if !lowOK || !highOK {
			return fmt.Errorf("%s is missing or not a range: write two numbers, as in %s = [0, %d]", key, key, MaxSignal)
		}
	}
	for i, value := range []*float64{&rule.Multiple, &rule.Increment, &rule.IntervalMS} {
		var ok bool
		if *value, ok = number(fields[actionKeys[i]]); !ok {
			return fmt.Errorf("%s is missing or not a number: write one, as in %[1]s = 1", actionKeys[i])
		}
	}
	return nil
}

// knownKeys returns the fields under lower-case keys, even when it also
// reports one that is unknown or repeated.
func knownKeys(fields map[string]any, known ...string) (map[string]any, error) {
	var err error
	folded := make(map[string]any, len(fields))
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		lower := strings.ToLower(key)
		if !slices.Contains(known, lower) {
			err = fmt.Errorf("unknown key %q: use %s", key, strings.Join(known, ", "))
		} else if folded[lower] != nil {
			err = fmt.Errorf("%s is set twice: remove one", lower)
		}
		folded[lower] = fields[key]
	}
	return folded, err
}

func number(value any) (float64, bool) {
	if whole, ok := value.(int64); ok {
		return float64(whole), true
	}
	fraction, ok := value.(float64)
	return fraction, ok
}

// Marshal returns the table's file. Parse reads it back exactly.
func (t *Table) Marshal() []byte {
	decimal := func(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }
	file := fmt.Appendf(nil, "%s = %d\n", versionKey, Version)
	for i, rule := range t.rules {
		file = fmt.Appendf(file, "\n[[%s]] # %d\n", ruleKey, i+1)
		for s, key := range signalKeys {
			file = fmt.Appendf(file, "%s = [%s, %s]\n", key, decimal(rule.Low[s]), decimal(rule.High[s]))
		}
		file = fmt.Appendf(file, "%s = %s\n%s = %s\n%s = %s\n", multipleKey, decimal(rule.Multiple),
			incrementKey, decimal(rule.Increment), intervalKey, decimal(rule.IntervalMS))
	}
	return file
}
