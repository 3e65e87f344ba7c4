package stream

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"
)

// Parsed, a header of many short fields takes many times its size.
func TestAGuestsHeaderIsShort(t *testing.T) {
	s := echoServer(t)
	for size, want := range map[int]int{4 << 10: http.StatusNotFound, 6 << 10: http.StatusRequestHeaderFieldsTooLarge} {
		var request strings.Builder
		request.WriteString("GET / HTTP/1.1\r\nHost: a\r\n")
		for i := 0; request.Len() < size; i++ {
			fmt.Fprintf(&request, "%x:\r\n", i)
		}
		conn, err := (&tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}).DialContext(t.Context(), "tcp", s.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_, _ = fmt.Fprint(conn, request.String(), "\r\n") // The answer shows a failure.
		answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			t.Fatal(err)
		}
		if _ = answer.Body.Close(); answer.StatusCode != want {
			t.Errorf("a header of %d bytes drew %s", size, answer.Status)
		}
	}
}
