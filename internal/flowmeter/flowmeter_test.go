package flowmeter

import (
	"encoding/binary"
	"testing"
	"time"

	"sprouttunnel/internal/packet"
)

const ms = time.Millisecond

// datagram is an IPv4 packet between 10.0.0.2:local and 192.0.2.1:remote.
func datagram(direction int, protocol uint8, local, remote uint16, size int) []byte {
	p := make([]byte, size)
	p[0], p[9] = 0x45, protocol
	copy(p[12+4*direction:], []byte{10, 0, 0, 2})
	copy(p[16-4*direction:], []byte{192, 0, 2, 1})
	binary.BigEndian.PutUint16(p[20+2*direction:], local)
	binary.BigEndian.PutUint16(p[22-2*direction:], remote)
	return p
}

func (m *Meter) take(now time.Duration, direction int, p []byte) {
	if direction == sent {
		m.Sent(now, [][]byte{p})
	} else {
		m.Received(now, p)
	}
}

// A source sends count packets of a size at each interval.
type source struct {
	direction, count, size int
	every                  time.Duration
}

func play(m *Meter, from, to time.Duration, protocol uint8, local, remote uint16, sources ...source) {
	for now := from; now < to; now += ms {
		for _, s := range sources {
			for i := 0; i < s.count && now%s.every == 0; i++ {
				m.take(now, s.direction, datagram(s.direction, protocol, local, remote, s.size))
			}
		}
	}
}

var voiceOut, voiceIn = source{sent, 1, 200, 20 * ms}, source{received, 1, 200, 20 * ms}

func TestWhatIsACall(t *testing.T) {
	for name, c := range map[string]struct {
		protocol uint8
		port     uint16
		sources  []source
		call     bool
	}{
		"a voice call":                  {udp, 3478, []source{voiceOut, voiceIn}, true},
		"listening, muted":              {udp, 3478, []source{{sent, 1, 90, time.Second}, voiceIn}, true},
		"video with the camera off":     {udp, 8801, []source{{sent, 1, 120, 20 * ms}, voiceIn, {received, 8, 1230, 33 * ms}}, true},
		"video in full packets":         {udp, 8801, []source{{sent, 3, 1228, 33 * ms}, {received, 3, 1228, 33 * ms}}, true},
		"a download in another VPN":     {udp, 51820, []source{{received, 10, 1420, 10 * ms}, {sent, 5, 124, 10 * ms}}, false},
		"an upload in another VPN":      {udp, 51820, []source{{sent, 10, 1420, 10 * ms}, {received, 5, 124, 10 * ms}}, false},
		"a page that loads slowly":      {udp, 443, []source{{received, 2, 700, 50 * ms}, {sent, 1, 300, 50 * ms}}, false},
		"bursts":                        {udp, 4500, []source{{received, 50, 700, 500 * ms}}, false},
		"keepalives":                    {udp, 3478, []source{{sent, 1, 60, time.Second}}, false},
		"typing":                        {tcp, 22, []source{{sent, 1, 88, 100 * ms}, {received, 1, 88, 100 * ms}}, false},
		"a flood that nobody answers":   {udp, 5201, []source{{sent, 5, 1400, ms}}, false},
		"pings, whose identifier stays": {1, 0, []source{{sent, 1, 84, 20 * ms}, {received, 1, 84, 20 * ms}}, false},
	} {
		var m Meter
		play(&m, 0, 6*time.Second, c.protocol, 40000, c.port, c.sources...)
		if got := m.Busiest(6*time.Second, 5); len(got) != 1 || (got[0].CallAge == 6*time.Second) != c.call {
			t.Errorf("%s: got %+v, and want one conversation with call = %v", name, got, c.call)
		}
	}
}

func TestACallOutlastsMutingButNotItsEnd(t *testing.T) {
	var m Meter
	play(&m, 0, 5*time.Second, udp, 40000, 3478, voiceOut, voiceIn)
	play(&m, 5*time.Second, 20*time.Second, udp, 40000, 3478, source{sent, 1, 60, 400 * ms})
	if got := m.Busiest(20*time.Second, 1); got[0].CallAge != 20*time.Second {
		t.Errorf("muted: %+v", got)
	}
	if got := m.Busiest(22*time.Second, 1); len(got) != 0 {
		t.Errorf("after the end: %+v", got)
	}
	play(&m, 60*time.Second, 61*time.Second, udp, 40000, 3478, voiceOut)
	if got := m.Busiest(61*time.Second, 1); got[0].CallAge != 0 {
		t.Errorf("a second of traffic, long after: %+v", got)
	}
}

func TestACrowdDisplacesNeitherACallNorADownload(t *testing.T) {
	var m Meter
	for now, port := time.Duration(0), uint16(0); now < 5*time.Second; now += 20 * ms {
		play(&m, now, now+ms, udp, 40000, 3478, voiceOut)
		play(&m, now, now+ms, tcp, 40001, 443, source{received, 10, 1400, 20 * ms}, source{sent, 1, 52, 20 * ms})
		for range 50 {
			port++
			m.take(now, sent, datagram(sent, udp, port, 53, 70))
		}
	}
	got := m.Busiest(5*time.Second, 2)
	if call := got[0]; call.CallAge == 0 || call.SendRate != 50*200 || call.Remote.String() != "192.0.2.1:3478" {
		t.Errorf("the call: %+v", call)
	}
	if download := got[1]; download.ReceiveRate != 500*1400 || download.SentBytes != 250*52 || download.Local.String() != "10.0.0.2:40001" {
		t.Errorf("the download: %+v", download)
	}
}

func TestCountingDoesNotAllocate(t *testing.T) {
	var m Meter
	out, in := [][]byte{datagram(sent, udp, 1, 2, 100)}, datagram(received, tcp, 3, 4, 100)
	if n := testing.AllocsPerRun(100, func() { m.Sent(0, out); m.Received(time.Second, in) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkReceived(b *testing.B) {
	var m Meter
	p := datagram(received, tcp, 40000, 443, 1420)
	for now := time.Duration(0); b.Loop(); now += time.Microsecond {
		m.Received(now, p)
	}
}

func TestABackgroundFlowIsNoCall(t *testing.T) {
	var m Meter
	out := datagram(sent, udp, 40000, 3478, 200)
	out[1] = packet.LowerEffort << 2
	for now := time.Duration(0); now < 6*time.Second; now += 20 * ms {
		m.take(now, sent, out)
		m.take(now, received, datagram(received, udp, 40000, 3478, 200))
	}
	if got := m.Busiest(6*time.Second, 5); len(got) != 1 || got[0].CallAge > 0 {
		t.Errorf("got %+v", got)
	}
}
