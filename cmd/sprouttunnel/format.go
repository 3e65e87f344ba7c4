package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
)

func formatAll[T fmt.Stringer](items []T) string { return formatEach(items, T.String) }

// formatAddresses writes a prefix that holds one address without its length.
func formatAddresses(prefixes []netip.Prefix) string {
	return formatEach(prefixes, func(p netip.Prefix) string {
		if p.IsSingleIP() {
			return p.Addr().String()
		}
		return p.String()
	})
}

func formatEach[T any](items []T, format func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = format(item)
	}
	return cmp.Or(strings.Join(texts, ", "), "none")
}
