package config

import (
	"fmt"
	"slices"
	"strings"
)

// A section is one kind of table and the settings that it may hold.
type section struct {
	place string
	names []string
}

var (
	topSection = section{"at the top of the file, before the first [table]", []string{
		"version", "role", "private_key", "private_key_file", "interface", "addresses",
		"remy_table", "metrics", "log_level", "offload", "history", "relay", "peers", "client", "links",
	}}
	relaySection = section{"under [relay], in a relay's file", []string{
		"listen_port", "endpoints", "nat", "dns", "isolate_clients", "block_link_local", "recordings",
		"tcp_port", "tcp_address", "tcp_endpoints",
	}}
	peerSection = section{"under [peers.NAME], in a relay's file", []string{
		"public_key", "preshared_key", "addresses",
	}}
	clientSection = section{"under [client], in a client's file", []string{
		"relay_key", "preshared_key", "endpoints", "routes", "exclude_routes", "dns", "dns_mode", "dns_fallback",
		"kill_switch", "on_relay_down", "share",
		"multipath", "exclude_interfaces", "spare_metered", "call_lane", "tcp_endpoints", "proxy", "transport",
		"controller", "profile", "confidence", "delay_budget", "delta", "keepalive", "rekey",
	}}
	linkSection = section{"under [links.NAME], in a client's file", []string{
		"metered", "cap", "reset_day", "at_cap",
	}}
	sections = []section{topSection, relaySection, clientSection, linkSection, peerSection}
)

// remedy says what to do about a name that the section does not have.
func (s section) remedy(name string) string {
	for _, known := range s.names {
		if nearlyEqual(name, known) {
			return fmt.Sprintf("did you mean %s?", known)
		}
	}
	var places []string
	for _, other := range sections {
		if slices.Contains(other.names, name) {
			places = append(places, other.place)
		}
	}
	if len(places) > 0 {
		return "it belongs " + strings.Join(places, ", or ")
	}
	return "remove it, or use one of " + strings.Join(s.names, ", ")
}

// nearlyEqual allows one slip: after the common start and end, at most two
// letters of each name are left, and no more than they share.
func nearlyEqual(a, b string) bool {
	shared := 0
	for a != "" && b != "" && a[0] == b[0] {
		a, b, shared = a[1:], b[1:], shared+1
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b, shared = a[:len(a)-1], b[:len(b)-1], shared+1
	}
	return max(len(a), len(b)) <= min(2, shared)
}
