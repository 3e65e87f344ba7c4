package packet

import "testing"

func TestOnlyAnAckThatTheNextReplacesIsPlain(t *testing.T) {
	segment := func(flags byte, payload int, options ...byte) Segment {
		s := syn(options...)
		s[13] = flags
		return TCPSegment(ipv6(tcp, s, make([]byte, payload)))
	}
	stamps := []byte{1, 1, 8, 10, 11: 0}
	sack := []byte{1, 1, 5, 10, 11: 0}
	accurateECN := segment(flagACK, 0)
	accurateECN[12] |= 1
	for name, c := range map[string]struct {
		segment Segment
		want    bool
	}{
		"bare":             {segment(flagACK, 0), true},
		"timestamps":       {segment(flagACK, 0, stamps...), true},
		"SACK":             {segment(flagACK, 0, sack...), false},
		"both":             {segment(flagACK, 0, append(stamps, sack...)...), false},
		"data":             {segment(flagACK, 1, stamps...), false},
		"FIN":              {segment(flagACK|flagFIN, 0), false},
		"ECN echo":         {segment(flagACK|0x40, 0), false},
		"accurate ECN bit": {accurateECN, false},
	} {
		if got := c.segment.PlainAck(); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func FuzzTCPSegment(f *testing.F) {
	f.Add(ipv4(tcp, 0, []byte{12: 8 << 4, flagACK, 20: 1, 1, 8, 10, 31: 0}))
	f.Add(ipv6(tcp, []byte{12: 15 << 4, flagACK, 22: 0}))
	f.Fuzz(func(t *testing.T, p []byte) {
		s := TCPSegment(p)
		if s == nil {
			return
		}
		if s.Payload() < 0 || s.Payload() > len(s)-tcpHeader || (s.PlainAck() && CarriesStream(p)) {
			t.Fatalf("%d bytes of data in %x", s.Payload(), s)
		}
		if flow := Classify(p); flow.Reverse().Reverse() != flow || flow.Slot(7) >= 7 {
			t.Fatalf("%+v has slot %d", flow, flow.Slot(7))
		}
	})
}
