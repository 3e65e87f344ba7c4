// Package textfile reads text as editors save it: in UTF-8 or in UTF-16 of
// either byte order, with or without a byte-order mark.
//
// Bytes of a legacy code page pass through unchanged, since only a format's
// parser knows where they are harmless. The package keeps no state.
package textfile

import (
	"bufio"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// ByteOrderMark is the character with which some editors start a file.
const ByteOrderMark = "\ufeff"

// Encoding tells a file's encoding from its first two bytes, which must be a
// byte-order mark or start with ASCII. Its decoder keeps the mark, so that a
// file can be saved as it was found.
func Encoding(head []byte) encoding.Encoding {
	switch {
	case len(head) < 2:
		return encoding.Nop
	case head[0] == 0xff && head[1] == 0xfe, head[0] != 0 && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0 && head[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return encoding.Nop
	}
}

// NewReader returns the text of r. It keeps a byte-order mark, which a reader of
// joined files must expect on any line.
func NewReader(r *bufio.Reader) io.Reader {
	head, _ := r.Peek(2)
	return Encoding(head).NewDecoder().Reader(r)
}

// Decode returns the text of a whole file, without a byte-order mark.
func Decode(data []byte) string {
	text, _ := Encoding(data).NewDecoder().Bytes(data) // Broken UTF-16 becomes U+FFFD.
	return strings.TrimLeft(string(text), ByteOrderMark)
}
