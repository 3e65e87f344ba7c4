package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"strings"

	"sprouttunnel/internal/atomicfile"
)

// RelayOptions describe a new relay.
type RelayOptions struct {
	// Endpoints are where clients will find it; there must be one at least.
	Endpoints []Endpoint
	// ListenPort defaults to the port of the first endpoint.
	ListenPort uint16
	// TCPPort is zero for a relay that takes only UDP.
	TCPPort uint16
	// Subnets default to 198.19.64.0/20 and a random IPv6 /64.
	Subnets []netip.Prefix
}

// CreateRelay writes a commented relay file with a new key. It never replaces a file.
func CreateRelay(path string, o RelayOptions) (*Config, error) {
	if len(o.Endpoints) == 0 {
		return nil, errors.New("a relay needs an endpoint: give the address or name at which clients reach it")
	}
	if len(o.Subnets) == 0 {
		o.Subnets = []netip.Prefix{defaultSubnet, randomULA()}
	}
	var addresses []netip.Prefix
	for _, subnet := range o.Subnets {
		addresses = append(addresses, netip.PrefixFrom(firstHost(subnet), subnet.Bits()))
	}
	text, err := render("relay.toml", map[string]any{
		"Version":    Version,
		"PrivateKey": GenerateKey().Reveal(),
		"Addresses":  addresses,
		"ListenPort": cmp.Or(o.ListenPort, o.Endpoints[0].Port),
		"TCPPort":    o.TCPPort,
		"Endpoints":  o.Endpoints,
	})
	if err != nil {
		return nil, err
	}
	return Create(path, strings.NewReader(text))
}

// Create checks a file's contents and saves them at path, with mode 0600. It
// never replaces a file; the error then matches fs.ErrExist.
func Create(path string, contents io.Reader) (*Config, error) {
	data, err := readAll(contents)
	if err != nil {
		return nil, err
	}
	c, err := Parse(path, data)
	if err != nil {
		return nil, fmt.Errorf("%s was not written:\n%w", path, err)
	}
	if err := atomicfile.Create(path, data); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%w, and may hold a key: move it away first, or name another file with --config", err)
	} else if err != nil {
		return nil, withRemedy(err)
	}
	return c, nil
}
