package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	xicmp "golang.org/x/net/icmp"
	xipv6 "golang.org/x/net/ipv6"
)

func FuzzRefuseIPv6(f *testing.F) {
	header := slices.Concat([]byte{0: 0x60, 6: udp, 7: 64}, netip.MustParseAddr("fd00::2").AsSlice(), netip.MustParseAddr("2001:db8::1").AsSlice())
	f.Add(slices.Concat(header, []byte("odd")))
	f.Add(slices.Concat(header, bytes.Repeat([]byte{0xff}, 1200)))
	f.Fuzz(func(t *testing.T, p []byte) {
		reply := RefuseIPv6(p)
		if reply == nil {
			if bytes.HasPrefix(p, header) {
				t.Error("a UDP packet got no refusal")
			}
			return
		}
		from, to := Addresses(p)
		message := xicmp.Message{Type: xipv6.ICMPTypeDestinationUnreachable, Body: &xicmp.DstUnreach{Data: p[:len(reply)-ipv6Header-8]}}
		want, err := message.Marshal(xicmp.IPv6PseudoHeader(to.AsSlice(), from.AsSlice()))
		if err != nil || !bytes.Equal(reply[ipv6Header:], want) {
			t.Errorf("got %x, want %x (%v)", reply[ipv6Header:], want, err)
		}
		if RefuseIPv6(reply) != nil {
			t.Error("an error was answered with an error")
		}
	})
}
