package config

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const httpsPort = 443

// A Proxy is an HTTP proxy that takes CONNECT requests. The zero value is none.
type Proxy struct {
	Endpoint Endpoint
	// user is unexported, so that printing a Proxy shows no password.
	user *url.Userinfo
}

// IsSet reports whether there is a proxy.
func (p Proxy) IsSet() bool { return p.Endpoint.Host != "" }

// URL includes the password.
func (p Proxy) URL() *url.URL {
	return &url.URL{Scheme: "http", User: p.user, Host: p.Endpoint.String()}
}

// String leaves out the user and the password.
func (p Proxy) String() string { return "http://" + p.Endpoint.String() }

// looseInUser is what a URL forbids in a user or password, though it can mean nothing else there.
var looseInUser = regexp.MustCompile(`[\\ "<>^{|}\[\]\x60\x{80}-\x{10ffff}]`)

// parseProxy's errors never repeat the text, which may hold a password.
func parseProxy(text string) (Proxy, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	if at := strings.LastIndex(text, "@"); at >= 0 {
		// A directory's account is written DOMAIN\user, and a password may hold anything.
		text = looseInUser.ReplaceAllStringFunc(text[:at], url.PathEscape) + text[at:]
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" {
		return Proxy{}, errors.New(`write "http://HOST:PORT" or "http://USER:PASSWORD@HOST:PORT", with any / ? # % in the password percent-encoded`)
	}
	endpoint, err := ParseEndpoint(net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "80")))
	return Proxy{endpoint, u.User}, err
}

func parseTCPEndpoint(text string) (Endpoint, error) { return parseEndpoint(text, httpsPort) }

func parseListenAddress(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return addr, errors.New(`write one of this host's IP addresses, such as "127.0.0.1"`)
	}
	return addr.Unmap(), nil
}

func (r *Relay) readTCP(t table) {
	r.TCPPort, r.TCPAddress = t.port("tcp_port", 0), one(t, "tcp_address", parseListenAddress)
	r.TCPEndpoints = list(t, "tcp_endpoints", parseTCPEndpoint)
	switch {
	case !t.has("tcp_port") && (t.has("tcp_address") || t.has("tcp_endpoints")):
		t.require("tcp_port", "add the port to listen on, or remove the other tcp_ settings")
	case r.TCPAddress.IsLoopback():
		t.requireItems("tcp_endpoints", `list the web server that passes clients on to this loopback address, such as ["relay.example.org:443"]`)
	case r.TCPPort != 0 && !t.has("tcp_endpoints"):
		for _, e := range r.Endpoints {
			if e.Port = r.TCPPort; !slices.Contains(r.TCPEndpoints, e) {
				r.TCPEndpoints = append(r.TCPEndpoints, e)
			}
		}
	}
}

func (c *Client) readTCP(t table) {
	c.TCPEndpoints, c.Proxy = list(t, "tcp_endpoints", parseTCPEndpoint), one(t, "proxy", parseProxy)
	if transport := t.choice("transport", "auto", "auto", "udp", "tcp"); transport != "auto" {
		c.Transport = transport
	}
	if c.Transport == "tcp" {
		t.requireItems("tcp_endpoints", `transport = "tcp" needs it: set tcp_port on the relay, and list it here, such as ["relay.example.org:443"]`)
	} else if c.Proxy.IsSet() {
		t.requireItems("tcp_endpoints", `a proxy carries only TCP: set tcp_port on the relay, and list it here, such as ["relay.example.org:443"]`)
	}
}
