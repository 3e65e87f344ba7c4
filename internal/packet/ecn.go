package packet

// An ECN is the two bits of an IP header that signal congestion (RFC 3168, RFC 9331).
type ECN uint8

// The codepoints.
const (
	NotECT ECN = iota
	ECT1
	ECT0
	CE
)
