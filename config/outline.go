package config

import (
	"strings"

	"github.com/BurntSushi/toml"
)

// maxNesting bounds brackets and dotted names, on which the TOML library spends
// quadratic time and unbounded stack. A valid file nests three deep.
const maxNesting = 8

// A statement is one table header or one assignment. The TOML library does not
// say where things are, which messages and edits both need to know.
type statement struct {
	// first and last are its lines, counted from 1.
	first, last int
	// table is the table that it opens or stands in, and key is what it assigns.
	table, key string
	// value is the text after "=", with any comment.
	value string
	// nesting is the most brackets open at once, or the most dots in one name.
	nesting int
}

// outline splits text into statements. It accepts anything, and is exact for valid TOML.
func outline(text string) []statement {
	var statements []statement
	table := ""
	for line := 1; text != ""; line++ {
		length, equals, nesting := scanStatement(text)
		source := text[:length]
		text = strings.TrimPrefix(text[length:], "\n")
		s := statement{first: line, last: line + strings.Count(source, "\n"), nesting: nesting}
		line = s.last
		switch trimmed := trim(source); {
		case trimmed == "" || trimmed[0] == '#':
			continue
		case trimmed[0] == '[':
			table, _, _ = strings.Cut(strings.TrimLeft(trimmed, "["), "]")
		case equals >= 0:
			s.key, s.value = trim(source[:equals]), trim(source[equals+1:])
		}
		s.table = table
		statements = append(statements, s)
	}
	return statements
}

// scanStatement finds the first newline outside strings and brackets, and the
// first "=" before it, which is -1 if there is none.
func scanStatement(text string) (length, equals, nesting int) {
	depth, dots := 0, 0
	equals = -1
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"', '\'':
			i += stringLength(text[i:]) - 1
		case '#':
			comment, _, _ := strings.Cut(text[i:], "\n")
			i += len(comment) - 1
		case '[', '{':
			depth++
		case ']', '}':
			depth = max(depth-1, 0)
		case '.':
			dots++
		case ',':
			dots = 0
		case '=':
			if equals < 0 {
				equals = i
			}
			dots = 0
		case '\n':
			if depth == 0 {
				return i, equals, nesting
			}
			dots = 0
		}
		nesting = max(nesting, depth, dots)
	}
	return len(text), equals, nesting
}

// stringLength measures the TOML string that text starts with, quotes included.
func stringLength(text string) int {
	quote := text[:1]
	if triple := strings.Repeat(quote, 3); strings.HasPrefix(text, triple) {
		quote = triple
	}
	multiline := len(quote) > 1
	for i := len(quote); i < len(text); i++ {
		switch {
		case text[i] == '\\' && quote[0] == '"':
			i++
		case text[i] == '\n' && !multiline:
			return i
		case strings.HasPrefix(text[i:], quote) && multiline:
			return len(text) - len(strings.TrimLeft(text[i:], quote[:1])) // the text may itself end in quotes
		case strings.HasPrefix(text[i:], quote):
			return i + 1
		}
	}
	return len(text)
}

// path is the statement's full name in lower case, such as [peers laptop addresses].
func (s statement) path() toml.Key {
	return append(splitName(s.table), splitName(s.key)...)
}

func splitName(dotted string) toml.Key {
	if dotted == "" {
		return nil
	}
	parts := strings.Split(dotted, ".")
	if strings.ContainsAny(dotted, `"'`) {
		if meta, err := toml.Decode(dotted+"=0", new(any)); err == nil && len(meta.Keys()) > 0 {
			parts = meta.Keys()[0]
		}
	}
	for i, part := range parts {
		parts[i] = fold(part)
	}
	return parts
}
