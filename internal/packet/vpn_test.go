package packet

import (
	"slices"
	"testing"
)

func TestReplayWindow(t *testing.T) {
	data := func(header []byte, first ...byte) []byte { return slices.Concat(header, first, make([]byte, 28)) }
	natTraversal := []byte{0x11, 0x94, 0x11, 0x94, 0, 0, 0, 0}
	for name, c := range map[string]struct {
		packet []byte
		want   int
	}{
		"WireGuard data":      {ipv4(udp, 0, data(ports, 4)), wireGuardWindow},
		"WireGuard over IPv6": {ipv6(udp, data(ports, 4)), wireGuardWindow},
		"WireGuard handshake": {ipv4(udp, 0, data(ports, 1)), 0},
		"ESP":                 {ipv4(esp, 0, data(ports, 7)), espWindow},
		"ESP in UDP":          {ipv4(udp, 0, data(natTraversal, 7)), espWindow},
		"IKE on ESP's port":   {ipv4(udp, 0, data(natTraversal)), 0},
		"OpenVPN data":        {ipv4(udp, 0, data(ports, 9<<3)), espWindow},
		"RTP":                 {ipv4(udp, 0, data(ports, 0x80)), 0},
		"TCP":                 {ipv4(tcp, 0, data(ports, 4)), 0},
		"too short":           {ipv4(udp, 0, append(ports[:8:8], 4, 0, 0, 0)), 0},
	} {
		if got := ReplayWindow(c.packet); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}

func FuzzReplayWindow(f *testing.F) {
	f.Add(ipv4(udp, 0, slices.Concat(ports, []byte{4, 31: 0})))
	f.Add(ipv6(esp, make([]byte, 24)))
	f.Fuzz(func(t *testing.T, p []byte) {
		if protocol := Classify(p).Protocol; ReplayWindow(p) != 0 && protocol != udp && protocol != esp {
			t.Fatalf("protocol %d passed for a VPN", protocol)
		}
	})
}
