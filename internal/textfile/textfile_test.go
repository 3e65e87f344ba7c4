package textfile

import (
	"bufio"
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestDecode(t *testing.T) {
	for data, want := range map[string]string{
		"":                      "",
		"a":                     "a",
		"aé":                    "aé",
		"\ufeffaé":              "aé",
		"\xff\xfea\x00\xe9\x00": "aé",
		"\xfe\xff\x00a\x00\xe9": "aé",
		"a\x00\xe9\x00":         "aé",
		"\x00a\x00\xe9":         "aé",
		"a\x00b":                "a\ufffd",
		"a\xe9":                 "a\xe9",
		"\x00\x00":              "\x00\x00",
	} {
		if got := Decode([]byte(data)); got != want {
			t.Errorf("%q reads as %q, want %q", data, got, want)
		}
	}
}

func FuzzAStreamReadsAsTheWholeFile(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\x3d\xd8\x00\xde"))
	f.Add([]byte("\ufeffa\xe9"))
	f.Fuzz(func(t *testing.T, data []byte) {
		streamed, err := io.ReadAll(NewReader(bufio.NewReader(iotest.OneByteReader(bytes.NewReader(data)))))
		if want := Decode(data); err != nil || strings.TrimLeft(string(streamed), ByteOrderMark) != want {
			t.Errorf("got %q, %v, want %q", streamed, err, want)
		}
	})
}
