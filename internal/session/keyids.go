package session

import (
	"sync"

	"sprouttunnel/internal/secure"
)

// keyIDDraws bounds the search for a free id. Even with every offer of MaxPeers
// clients open, a fifth of the ids are free.
const keyIDDraws = 64

// keyIDs gives out a relay's key ids, and knows whose each is. They are random,
// so that an onlooker cannot tell which belong to one client. It is safe for
// concurrent use, and reading takes no lock.
type keyIDs struct {
	random *entropy
	owners sync.Map // secure.KeyID to the peer's number
}

func (k *keyIDs) claim(number int) (secure.KeyID, bool) {
	for range keyIDDraws {
		id := k.random.keyID()
		if _, taken := k.owners.LoadOrStore(id, number); !taken {
			return id, true
		}
	}
	return 0, false
}

func (k *keyIDs) release(id secure.KeyID) { k.owners.Delete(id) }

// owner returns MaxPeers for an id that is not in use.
func (k *keyIDs) owner(id secure.KeyID) int {
	if number, ok := k.owners.Load(id); ok {
		return number.(int)
	}
	return MaxPeers
}
