package dataplan

import (
	"encoding/binary"
	"testing"
	"time"
)

const tcp, udp = 6, 17

// ipv4 returns a packet whose UDP payload would begin with first.
func ipv4(protocol byte, port uint16, size int, first byte) []byte {
	p := make([]byte, size)
	p[0], p[9], p[28], p[32] = 0x45, protocol, first, 5<<4
	binary.BigEndian.PutUint16(p[2:], uint16(size))
	binary.BigEndian.PutUint16(p[20:], port)
	return p
}

// admitted offers a packet at each interval for a minute, and returns the bytes that pass and the total.
func admitted(g *gate, p []byte, interval time.Duration) (passed, offered int) {
	for now := time.Duration(0); now < time.Minute; now += interval {
		if offered += len(p); g.admits(now, p) {
			passed += len(p)
		}
	}
	return passed, offered
}

func TestTheGatePassesCalls(t *testing.T) {
	for name, c := range map[string]struct {
		packet   []byte
		interval time.Duration
	}{
		"voice":                 {ipv4(udp, 5004, 200, 0x80), 20 * time.Millisecond},
		"video":                 {ipv4(udp, 5004, 1280, 0x80), 3 * time.Millisecond},
		"video on port 443":     {ipv4(udp, 443, 1250, 0x90), 3 * time.Millisecond},
		"video through TURN":    {ipv4(udp, 443, 1250, 0x40), 3 * time.Millisecond},
		"voice over TCP":        {ipv4(tcp, 443, 250, 0), 20 * time.Millisecond},
		"a call's TLS messages": {ipv4(tcp, 443, 1400, 0), 2 * time.Second},
	} {
		if passed, offered := admitted(new(gate), c.packet, c.interval); passed != offered {
			t.Errorf("%s: %d of %d bytes passed", name, passed, offered)
		}
	}
}

func TestTheGateStopsTransfersForGood(t *testing.T) {
	for name, p := range map[string][]byte{
		"TCP": ipv4(tcp, 443, 1420, 0), "TCP with a small MSS": ipv4(tcp, 80, 576, 0),
		"QUIC": ipv4(udp, 443, 1278, 0x5a), "another VPN": ipv4(udp, 51820, 1420, 4),
	} {
		for _, interval := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
			g := new(gate)
			if passed, _ := admitted(g, p, interval); passed > flowBurst*11/10 || g.admits(3*time.Minute, p) {
				t.Errorf("%s, every %v: %d bytes passed, or a later retry did", name, interval, passed)
			}
			if !g.admits(3*time.Minute, ipv4(tcp, 8443, 1400, 0)) {
				t.Errorf("%s leaves a call's handshake no room", name)
			}
		}
	}
}

func TestManyConnectionsShareOneAllowance(t *testing.T) {
	var g gate
	passed := 0
	for port := range 60_000 {
		if g.admits(time.Duration(port)*time.Millisecond, ipv4(tcp, uint16(port), 1400, 0)) {
			passed += 1400
		}
	}
	if flows := len(g.recent) + len(g.older); passed > sharedBurst+60*sharedRate || flows > 2*maxFlows {
		t.Errorf("%d bytes passed, and it holds %d flows", passed, flows)
	}
}

func FuzzGate(f *testing.F) {
	f.Add(ipv4(udp, 443, 1278, 0x5a))
	f.Add(ipv4(udp, 443, 40, 0)[:28])
	f.Fuzz(func(t *testing.T, p []byte) {
		if len(p) <= flowBurst && !new(gate).admits(0, p) {
			t.Error("a flow's first packet was refused")
		}
	})
}
