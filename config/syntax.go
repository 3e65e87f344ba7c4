package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
)

var (
	// Web pages and chat programs put these where a person typed a space, or nothing.
	oddSpaces      = strings.NewReplacer("\u00a0", " ", "\u2007", " ", "\u202f", " ", "\u3000", " ", "\u200b", "", byteOrderMark, "")
	capitalBoolean = regexp.MustCompile(`=[ \t]*(True|TRUE|False|FALSE)\b`)
	plainName      = regexp.MustCompile(`^[a-z_]{1,20}$`)
)

// tidy mends what TOML forbids but can mean only one thing. Lines keep their numbers.
func tidy(text string) string {
	return capitalBoolean.ReplaceAllStringFunc(oddSpaces.Replace(text), strings.ToLower)
}

// parseTOML returns the top-level table, or nil after reporting why there is none.
func (r *reader) parseTOML(text string) map[string]any {
	text = tidy(text)
	if line := firstLegacyLine(text); line > 0 {
		r.failAt(line, "this line is not UTF-8, and may be in a legacy code page: save the file as UTF-8")
		return nil
	}
	text = strings.ToValidUTF8(text, "\ufffd") // only comments change
	r.statements = outline(text)
	for _, s := range r.statements {
		if s.nesting > maxNesting {
			r.failAt(s.first, fmt.Sprintf("more than %d brackets or dots in one setting: check that it is the right file, and that text is in double quotes", maxNesting))
			return nil
		}
	}
	values := map[string]any{}
	meta, err := toml.Decode(text, &values)
	if err != nil {
		failure, _ := errors.AsType[toml.ParseError](err)
		r.explainSyntax(failure)
		return nil
	}
	// The library lets the second of two arrays with one name win.
	seen := map[string]bool{}
	for _, key := range meta.Keys() {
		if seen[key.String()] && meta.Type(key...) != "ArrayHash" {
			r.fail(key, setTwice)
			return nil
		}
		seen[key.String()] = true
	}
	return values
}

// firstLegacyLine finds a byte that is not UTF-8 outside the comments, where its
// meaning would be a guess. It returns 0 if there is none.
func firstLegacyLine(text string) int {
	for i := 0; i < len(text); {
		_, length := utf8.DecodeRuneInString(text[i:])
		switch text[i] {
		case '#':
			comment, _, _ := strings.Cut(text[i:], "\n")
			i += len(comment)
			continue
		case '"', '\'':
			length = stringLength(text[i:])
		}
		if !utf8.ValidString(text[i : i+length]) {
			return 1 + strings.Count(text[:i], "\n")
		}
		i += length
	}
	return 0
}

// explainSyntax never passes on the library's message, which quotes the file.
func (r *reader) explainSyntax(failure toml.ParseError) {
	s := statement{first: failure.Position.Line}
	for _, candidate := range r.statements {
		if candidate.first <= failure.Position.Line {
			s = candidate
		}
	}
	if strings.Contains(failure.Message, "already") {
		r.failAt(s.first, s.path().String()+": "+setTwice)
		return
	}
	message := syntaxRemedy(s, failure.Message)
	// What stands before "=" on a broken line may be part of a pasted key.
	if plainName.MatchString(s.key) {
		message = s.path().String() + ": " + message
	}
	r.failAt(s.first, message)
}

func syntaxRemedy(s statement, cause string) string {
	value, _, _ := strings.Cut(s.value, "#")
	switch {
	case strings.Contains(cause, "control char"):
		return "there is a control character on or after this line: remove it"
	case s.key == "":
		return "expected `name = value`, `[table]` or `# comment`: mend or remove the line"
	case strings.ContainsAny(value, "“”‘’„"):
		return `the quotes are curly: use straight ones (")`
	case strings.Contains(cause, "escape"):
		return "a backslash has a meaning inside double quotes: use single ones"
	case trim(value) == "":
		return "the value is missing: add it after `=`, or remove the line"
	case value[0] == '[':
		return `the list is malformed: write it as ["first", "second"]`
	case value[0] == '"' || value[0] == '\'':
		return "the quotes do not match, or text follows them: keep the value on one line, and start a comment with #"
	default:
		return "the value is not a number, true or false: put text and durations in double quotes"
	}
}

// trim drops the spaces and invisible marks that copying and pasting add.
func trim(text string) string {
	return strings.Trim(text, " \t\r\n\u00a0\u200b\u2007\u202f\u3000\ufeff")
}

// fold is the form in which names and keywords are compared.
func fold(name string) string { return strings.ToLower(trim(name)) }
