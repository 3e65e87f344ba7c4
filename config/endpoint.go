package config

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// An Endpoint is where a relay listens, as seen from outside.
type Endpoint struct {
	// Host is a lower-case DNS name or an IP address without brackets.
	Host string
	Port uint16
}

// maxHostName is the longest DNS name (RFC 1035, section 2.3.4).
const maxHostName = 253

// The last label starts with a letter, so a mistyped IPv4 address is not a name.
var hostName = regexp.MustCompile(`^([a-z0-9_][a-z0-9_-]*\.)*[a-z][a-z0-9_-]*\.?$`)

// ParseEndpoint reads HOST:PORT. Without a port it uses DefaultPort.
func ParseEndpoint(text string) (Endpoint, error) { return parseEndpoint(text, DefaultPort) }

func parseEndpoint(text string, defaultPort uint16) (Endpoint, error) {
	text = trim(text)
	if strings.Contains(text, "://") {
		return Endpoint{}, errors.New(`an endpoint is not a URL: write HOST:PORT, such as "relay.example.org:51900"`)
	}
	e := Endpoint{Host: strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"), Port: defaultPort}
	if host, port, err := net.SplitHostPort(text); err == nil {
		n, err := strconv.ParseUint(trim(port), 10, 16)
		if err != nil || n == 0 {
			return Endpoint{}, errors.New("the port must be a number from 1 to 65535")
		}
		e = Endpoint{Host: trim(host), Port: uint16(n)}
	} else if strings.Contains(text, ":") && !strings.HasPrefix(text, "[") {
		// 2001:db8::1:443 is both an address, and an address with a port.
		return Endpoint{}, errors.New(`put an IPv6 address in brackets, such as "[2001:db8::1]:51900"`)
	}
	if addr, err := netip.ParseAddr(e.Host); err == nil {
		if addr = addr.Unmap(); addr.IsUnspecified() || addr.IsMulticast() || addr.Zone() != "" {
			return Endpoint{}, errors.New("clients cannot connect to this address: use the relay's public address or name")
		}
		e.Host = addr.String()
		return e, nil
	}
	e.Host = strings.ToLower(e.Host)
	if len(e.Host) > maxHostName || !hostName.MatchString(e.Host) {
		return Endpoint{}, errors.New(`the host is neither an IP address nor an ASCII DNS name: write HOST:PORT, such as "relay.example.org:51900"`)
	}
	return e, nil
}

// String returns HOST:PORT, with brackets around an IPv6 address.
func (e Endpoint) String() string {
	return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port)))
}
