package netmon

import (
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sprouttunnel/internal/inet"
	"sprouttunnel/internal/textfile"
)

const (
	// ResolvConfPath is the file that programs follow.
	ResolvConfPath = "/etc/resolv.conf"
	// ResolvConfHeader starts the file while it is ours. Later releases must
	// still recognise it.
	ResolvConfHeader = "# Written by sprouttunnel, which restores the original when it stops.\n"
	// ResolvedDir gets new files whenever a setting of systemd-resolved changes.
	ResolvedDir = "/run/systemd/resolve"
	// MaxResolvers bounds how many servers one lookup may ask on a link.
	MaxResolvers = 6
	// maxResolvConf bounds the copy in the journal; real files are under 2 KiB.
	maxResolvConf = 1 << 20
)

// ResolvedStub is where systemd-resolved answers local programs.
var ResolvedStub = netip.AddrFrom4([4]byte{127, 0, 0, 53})

// upstreamFiles are where local resolvers and managers list the network's
// servers: first for each interface, then merged.
var upstreamFiles = []string{
	"/run/resolvconf/interface/*",
	"/run/resolvconf/interfaces/*",
	"/run/resolvconf/keys/*",
	ResolvedDir + "/resolv.conf",
	"/run/NetworkManager/no-stub-resolv.conf",
}

// ReadResolvConf refuses a file of over 1 MiB.
func ReadResolvConf(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	content, err := io.ReadAll(io.LimitReader(file, maxResolvConf+1))
	if len(content) > maxResolvConf {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return content, err
}

// Directives splits resolv.conf into the words of each line, without comments.
func Directives(content []byte) (lines [][]string) {
	for line := range strings.FieldsFuncSeq(textfile.Decode(content), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if comment := strings.IndexAny(line, "#;"); comment >= 0 {
			line = line[:comment]
		}
		if words := strings.Fields(line); len(words) > 1 {
			words[0] = strings.ToLower(words[0])
			lines = append(lines, words)
		}
	}
	return lines
}

// Nameservers returns the servers that a file names.
func Nameservers(content []byte) (servers []netip.Addr) {
	for _, words := range Directives(content) {
		if addr, err := netip.ParseAddr(words[1]); err == nil && words[0] == "nameserver" {
			servers = append(servers, addr.Unmap())
		}
	}
	return servers
}

// SystemResolvers returns the servers that /etc/resolv.conf names now.
func SystemResolvers() []netip.Addr {
	content, _ := ReadResolvConf(ResolvConfPath) // An unreadable file names none.
	return Nameservers(content)
}

func readResolvConfs(original []byte) (files [][]byte) {
	for _, pattern := range upstreamFiles {
		paths, _ := filepath.Glob(pattern) // The patterns are well formed.
		for _, path := range paths {
			content, _ := ReadResolvConf(path)
			files = append(files, content)
		}
	}
	content, _ := ReadResolvConf(ResolvConfPath)
	if bytes.HasPrefix(content, []byte(ResolvConfHeader)) {
		content = original
	}
	return append(files, content)
}

// ListedServers returns the DNS servers that the files name, those of /etc/resolv.conf first.
func (p *Picture) ListedServers() (servers []netip.Addr) {
	for _, content := range slices.Backward(p.ResolvConfs) {
		for _, s := range Nameservers(content) {
			if !slices.Contains(servers, s) {
				servers = append(servers, s)
			}
		}
	}
	return servers
}

// A Resolver is one of the network's own DNS servers, and the link on which to ask it.
type Resolver struct {
	Addr netip.Addr
	Link Link
}

// Resolvers returns the servers to ask outside the tunnel, link by link and best
// first. It leaves out those in the tunnel's subnets.
func (p *Picture) Resolvers(subnets []netip.Prefix, links ...Link) (resolvers []Resolver) {
	var listed []netip.Addr
	var elsewhere []Resolver
	uplinks, pinned := p.Uplinks(), slices.ContainsFunc(links, func(l Link) bool { return l.Index != 0 })
	for _, s := range p.ListedServers() {
		way, routed := p.Ways[s]
		switch {
		case inet.Contains(subnets, s):
		case s.IsLoopback(), pinned && routed && !slices.Contains(uplinks, way.Interface):
			elsewhere = append(elsewhere, Resolver{Addr: s}) // It may ask through the tunnel, so it comes last.
		default:
			listed = append(listed, s)
		}
	}
	for _, link := range links {
		servers := p.serversOn(link, listed)
		for _, s := range servers[:min(len(servers), MaxResolvers)] {
			resolvers = append(resolvers, Resolver{s, link})
		}
	}
	return append(resolvers, elsewhere[:min(len(elsewhere), MaxResolvers)]...)
}

// serversOn falls back on the gateways, since a hotspot or home router is its own resolver.
func (p *Picture) serversOn(link Link, listed []netip.Addr) []netip.Addr {
	if link.Index == 0 {
		if len(listed) == 0 {
			return p.Gateways("")
		}
		return listed
	}
	var own, distant []netip.Addr
	for _, s := range listed {
		near := func(r Route) bool { return !inet.IsDefault(r.Prefix) && r.Prefix.Contains(s) }
		switch {
		case s.Zone() == link.Name, slices.ContainsFunc(p.Routes, func(r Route) bool { return near(r) && r.Interface == link.Name }):
			own = append(own, s)
		case s.Zone() == "" && !slices.ContainsFunc(p.Routes, near) && link.Reaches(s):
			distant = append(distant, s)
		}
	}
	if len(own) == 0 {
		return append(distant, p.Gateways(link.Name)...)
	}
	return append(own, distant...)
}
