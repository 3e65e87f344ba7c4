package session

import "sprouttunnel/internal/secure"

// A control datagram's plaintext is a kind and a token. Unknown kinds are ignored.
const (
	controlPing byte = 1 + iota
	controlPong
	// controlPlan is a ping whose token is a plan.
	controlPlan
)

// tokenSize makes a path's challenge unguessable, as in RFC 9000, section 19.17.
const tokenSize = 8

// A pong is the answer owed to the latest ping.
type pong struct {
	due   bool
	token [tokenSize]byte
	size  int
}

func sealControl(k *key, buf []byte, kind byte, token []byte) int {
	buf[secure.HeaderSize] = kind
	return k.Seal(secure.TypeControl, buf, 1+copy(buf[secure.HeaderSize+1:], token))
}

// parseControl returns a kind of zero for an empty plaintext.
func parseControl(plaintext []byte) (kind byte, token []byte) {
	if len(plaintext) == 0 {
		return 0, nil
	}
	return plaintext[0], plaintext[1:]
}

func (p *pong) answer(token []byte) { p.due, p.size = true, copy(p.token[:], token) }
