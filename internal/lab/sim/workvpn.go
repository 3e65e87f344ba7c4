package sim

const (
	// workVPNFlow numbers the one flow of a VPN that holds all the loads.
	workVPNFlow = 4096
	// WireGuard puts wireGuardHeader before a packet, and a tag of the same size after it.
	wireGuardHeader   = 16
	wireGuardOverhead = udpHeader + 2*wireGuardHeader
	wireGuardData     = 4
)

// wrap returns a packet as WireGuard would send it, but in the clear. It is valid until the next call.
func (w *world) wrap(dir way, packet []byte) []byte {
	p := w.wrapped[:wireGuardOverhead+len(packet)]
	putHeaders(p, dir, workVPNFlow, protoUDP, 0)
	p[udpHeader] = wireGuardData
	copy(p[udpHeader+wireGuardHeader:], packet)
	return p
}

func unwrap(p []byte) []byte { return p[udpHeader+wireGuardHeader : len(p)-wireGuardHeader] }
