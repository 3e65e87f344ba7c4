// Package portal finds out whether a captive portal is in the way on a link.
//
// It needs no server. It asks for a page at an address that no host has, and for
// a name that cannot exist, so whatever answers is the network itself. Nothing
// that the network says is trusted, followed or opened.
package portal

import (
	"bufio"
	"context"
	"crypto/rand"
	"html"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/outside"
)

const (
	// timeout lets a lost SYN be sent again.
	timeout = 2500 * time.Millisecond
	// maxAnswer bounds what is read of an answer, headers included.
	maxAnswer = 32 << 10
	// maxAddress bounds a sign-in address. A longer one is left out.
	maxAddress = 2048
)

// Probes are documentation addresses (RFC 5737, RFC 3849), for which only a captive portal answers.
var Probes = []netip.Addr{netip.MustParseAddr("203.0.113.113"), netip.MustParseAddr("2001:db8:113::113")}

// Detect reports whether a portal answers on a link, and its sign-in address if it
// gives one. It asks those of the resolvers that are on that link.
func Detect(ctx context.Context, link netmon.Link, resolvers []netmon.Resolver) (signIn string, found bool) {
	var probes sync.WaitGroup
	defer probes.Wait()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var first sync.Once
	try := func(server netip.Addr, host string) {
		if address, ok := fetch(ctx, link, server, host); ok {
			first.Do(func() { signIn, found = address, true })
			cancel()
		}
	}
	for _, nowhere := range Probes {
		probes.Go(func() { try(nowhere, netip.AddrPortFrom(nowhere, 80).String()) })
	}
	name := strings.ToLower(rand.Text()) + ".invalid"
	for _, resolver := range resolvers {
		if resolver.Link != link {
			continue
		}
		probes.Go(func() {
			if server, ok := hijacker(ctx, link, resolver.Addr, name); ok {
				try(server, name)
			}
		})
	}
	probes.Wait()
	return signIn, found
}

// hijacker returns the address that a resolver gives for a name that cannot exist.
// A public one is a provider's search page, not a portal.
func hijacker(ctx context.Context, link netmon.Link, server netip.Addr, name string) (netip.Addr, bool) {
	if server.IsLoopback() {
		return netip.Addr{}, false // It would ask through the tunnel.
	}
	resolver := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return outside.Dial(ctx, link, network, netip.AddrPortFrom(server, 53))
	}}
	answers, _ := resolver.LookupNetIP(ctx, "ip4", name+".") // An honest resolver fails.
	for _, addr := range answers {
		if addr = addr.Unmap(); addr.IsPrivate() || addr == server && addr.IsGlobalUnicast() {
			return addr, true
		}
	}
	return netip.Addr{}, false
}

func fetch(ctx context.Context, link netmon.Link, server netip.Addr, host string) (signIn string, found bool) {
	conn, err := outside.Dial(ctx, link, "tcp", netip.AddrPortFrom(server, 80))
	if err != nil {
		return "", false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request := "GET / HTTP/1.1\r\nHost: " + strings.TrimSuffix(host, ":80") + "\r\nUser-Agent: Mozilla/5.0\r\nAccept: text/html\r\nConnection: close\r\n\r\n"
	if _, err := io.WriteString(conn, request); err != nil {
		return "", false
	}
	return readAnswer(conn)
}

var metaRefresh = regexp.MustCompile(`(?i)<meta\s[^>]*content\s*=\s*["']?\s*\d+\s*;\s*url\s*=\s*['"]?([^"'>\s]+)`)

// readAnswer takes a page, a redirect or status 511 (RFC 6585) for a portal. An
// error is what a carrier's transparent proxy gives for an address it cannot reach.
func readAnswer(r io.Reader) (signIn string, found bool) {
	answer, err := http.ReadResponse(bufio.NewReader(io.LimitReader(r, maxAnswer)), nil)
	if err != nil {
		return "", false
	}
	defer answer.Body.Close()
	if code := answer.StatusCode; (code < 200 || code >= 400) && code != http.StatusNetworkAuthenticationRequired {
		return "", false
	}
	if location := answer.Header.Get("Location"); location != "" {
		return inert(location), true
	}
	page, _ := io.ReadAll(answer.Body) // The start of a page is enough.
	if match := metaRefresh.FindSubmatch(page); match != nil {
		return inert(html.UnescapeString(string(match[1]))), true
	}
	return "", true
}

// unsafeText is what could steer a terminal, pass for other letters, or break out of quotes.
// A semicolon stays, since portals put their session after one.
var unsafeText = regexp.MustCompile(`[^A-Za-z0-9._~:/?#\[\]@&+,;=%-]+`)

// inert returns a web address in plain ASCII, or "" for anything else.
func inert(address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return ""
	}
	u.User = nil // It could pose as the host.
	address = unsafeText.ReplaceAllStringFunc(u.String(), func(text string) string {
		return strings.ReplaceAll(url.QueryEscape(text), "+", "%20")
	})
	if len(address) > maxAddress {
		return ""
	}
	return address
}
