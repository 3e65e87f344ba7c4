package hostnet

import (
	"bytes"
	"net/netip"
	"path/filepath"
	"slices"
)

// maxResolvers bounds how many servers one lookup of the relay may ask.
const maxResolvers = 6

// upstreamFiles are where local resolvers and managers list the network's servers.
var upstreamFiles = []string{
	"/run/systemd/resolve/resolv.conf",
	"/run/NetworkManager/no-stub-resolv.conf",
	"/run/resolvconf/interface/*",
	"/run/resolvconf/interfaces/*",
	"/run/resolvconf/keys/*",
}

// NetworkResolvers returns the network's own DNS servers, best first, whether
// or not a client has replaced them in /etc/resolv.conf.
func NetworkResolvers(tunnel string, subnets []netip.Prefix) []netip.Addr {
	content, _ := readResolvConf(resolvConfPath)
	if saved, err := readRecord(journalPath(roleClient)); err == nil && saved.ResolvConf != nil && bytes.HasPrefix(content, []byte(resolvConfHeader)) {
		content = saved.ResolvConf.Content
	}
	listed := parseNameservers(content)
	for _, pattern := range upstreamFiles {
		paths, _ := filepath.Glob(pattern) // The patterns are well formed.
		for _, path := range paths {
			content, _ := readResolvConf(path)
			listed = append(listed, parseNameservers(content)...)
		}
	}
	var servers, local []netip.Addr
	for _, s := range listed {
		switch {
		case anyContains(subnets, s) || slices.Contains(servers, s) || slices.Contains(local, s):
		case s.IsLoopback():
			local = append(local, s) // It would ask through the tunnel, so it comes last.
		default:
			servers = append(servers, s)
		}
	}
	if len(servers) == 0 {
		if network, err := ReadNetwork(tunnel); err == nil {
			servers = network.Gateways() // A hotspot or home router is its own resolver.
		}
	}
	servers = append(servers, local...)
	return servers[:min(len(servers), maxResolvers)]
}
