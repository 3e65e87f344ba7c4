package hostnet

import (
	"bytes"
	"net/netip"
	"path/filepath"
	"slices"
)

// maxResolvers bounds how many servers one lookup of the relay may ask.
const maxResolvers = 6

// upstreamFiles are where local resolvers and managers list the network's
// servers: first for each interface, then merged.
var upstreamFiles = []string{
	"/run/resolvconf/interface/*",
	"/run/resolvconf/interfaces/*",
	"/run/resolvconf/keys/*",
	resolvedDir + "/resolv.conf",
	"/run/NetworkManager/no-stub-resolv.conf",
}

// networkResolvConfs returns upstreamFiles, and last /etc/resolv.conf as it
// would be without us.
func networkResolvConfs(original *savedFile) (files [][]byte) {
	for _, pattern := range upstreamFiles {
		paths, _ := filepath.Glob(pattern) // The patterns are well formed.
		for _, path := range paths {
			content, _ := readResolvConf(path)
			files = append(files, content)
		}
	}
	content, _ := readResolvConf(resolvConfPath)
	if original != nil && bytes.HasPrefix(content, []byte(resolvConfHeader)) {
		content = original.Content
	}
	return append(files, content)
}

// listedServers puts those of /etc/resolv.conf first.
func listedServers(files [][]byte) (servers []netip.Addr) {
	for _, content := range slices.Backward(files) {
		servers = append(servers, parseNameservers(content)...)
	}
	return servers
}

// NetworkResolvers returns the network's own DNS servers, best first, whether
// or not a client has replaced them in /etc/resolv.conf.
func NetworkResolvers(tunnel string, subnets []netip.Prefix) []netip.Addr {
	saved, _ := readRecord(journalPath(roleClient)) // Without it there are the other sources.
	listed := listedServers(networkResolvConfs(saved.ResolvConf))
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
