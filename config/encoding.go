package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding"

	"sprouttunnel/internal/textfile"
)

// maxFileSize bounds the memory that a file can take. It holds maxPeers of the
// longest entries that `peer add` writes in ASCII.
const maxFileSize = 16 << 20

const (
	byteOrderMark = textfile.ByteOrderMark
	dosEndOfFile  = "\x1a"
)

// A document is a file's text, and what it takes to save it as it was found.
// The text may hold bytes of a legacy code page, which an edit keeps.
type document struct {
	text     string
	encoding encoding.Encoding
	mark     string // the byte-order mark, if there was one
	newline  string // what "\n" in text stands for
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, withRemedy(err)
	}
	defer file.Close()
	return readAll(file)
}

// readAll reads just enough of a file for decode to tell that it is too large.
func readAll(r io.Reader) ([]byte, error) {
	return io.ReadAll(io.LimitReader(r, maxFileSize+1))
}

// withRemedy adds what to do about a file that may not be read or written.
func withRemedy(err error) error {
	switch {
	case !errors.Is(err, fs.ErrPermission):
		return err
	case os.Geteuid() == 0:
		// The service has no CAP_DAC_OVERRIDE, so another user's file is closed to it.
		return fmt.Errorf("%w: make root its owner with chown", err)
	default:
		return fmt.Errorf("%w: use sudo", err)
	}
}

func decode(data []byte) (document, error) {
	if len(data) > maxFileSize {
		return document{}, errors.New("the file is larger than 16 MiB: check that it is the right file")
	}
	d := document{encoding: textfile.Encoding(data), newline: "\n"}
	text, err := d.encoding.NewDecoder().Bytes(data)
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return document{}, errors.New("the file is not UTF-8 or UTF-16 text: save it as UTF-8")
	}
	d.text = strings.TrimSuffix(string(text), dosEndOfFile)
	if strings.HasPrefix(d.text, byteOrderMark) {
		d.mark, d.text = byteOrderMark, strings.TrimLeft(d.text, byteOrderMark)
	}
	// Mixed line endings stay as they are, since TOML takes both LF and CRLF.
	for _, newline := range []string{"\r\r\n", "\r\n", "\r"} {
		if strings.Contains(d.text, newline) && !strings.ContainsAny(strings.ReplaceAll(d.text, newline, ""), "\r\n") {
			d.newline, d.text = newline, strings.ReplaceAll(d.text, newline, "\n")
		}
	}
	return d, nil
}

// encode saves text in the way that the document was saved.
func (d document) encode(text string) ([]byte, error) {
	return d.encoding.NewEncoder().Bytes([]byte(d.mark + strings.ReplaceAll(text, "\n", d.newline)))
}
