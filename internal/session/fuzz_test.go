package session

import (
	"bytes"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
)

// FuzzDatagram gives both ends what anyone on the network could send.
func FuzzDatagram(f *testing.F) {
	w := connected(f)
	w.run(2 * time.Second)
	for kind := secure.TypeInitiation; kind <= secure.TypeControl; kind++ {
		f.Add(w.captured(kind, kind != secure.TypeResponse)[0].bytes)
	}
	f.Add(w.captured(secure.TypeData, false)[0].bytes)
	f.Fuzz(func(t *testing.T, datagram []byte) {
		w.t, w.sent = t, nil
		w.unchanged(func() {
			w.arrive(flight{up: true, from: thirdAddr, to: relayAddr, bytes: datagram})
			w.arrive(flight{from: relayAddr, to: homeAddr, bytes: datagram})
			w.run(0)
		})
		if len(w.sent) > 0 {
			t.Fatal("it drew a reply")
		}
	})
}

// FuzzSealed gives the relay what a client with a key could send.
func FuzzSealed(f *testing.F) {
	f.Add(true, []byte{controlPing, 1, 2, 3})
	f.Add(true, []byte{controlPlan, 0, 0, 0, 1, 4, 1, 3, 200})
	f.Add(true, []byte{controlPong, 0, 0, 0, 0, 0, 0, 0, 0})
	f.Add(false, append(make([]byte, 8), numbered(thirdAddr.Addr(), 1)...))
	f.Add(false, append(append(make([]byte, 8), numbered(thirdAddr.Addr(), 1)...), 0))
	f.Fuzz(func(t *testing.T, control bool, plaintext []byte) {
		w := newWorld(t)
		w.run(4 * w.delay)
		kind := secure.TypeData
		if control {
			kind = secure.TypeControl
		} else if len(plaintext)%2 == 1 {
			kind = secure.TypeCallLane
		}
		n := w.client.active().keys.sending().Seal(kind, w.buf, copy(w.buf[secure.HeaderSize:MaxDatagram-secure.TagSize], plaintext))
		w.relay().Receive(w.now, w.buf[:n], AddrPair{Remote: thirdAddr}, func(p []byte) {
			if p[0]>>4 != 4 || !bytes.Equal(p[12:16], innerAddr.AsSlice()) {
				t.Fatalf("a spoofed packet was delivered: %x", p)
			}
		})
		w.run(time.Second)
		if got := w.relay().paths[0].addrs.Remote; got != homeAddr {
			t.Fatalf("the relay moved to %v", got)
		}
	})
}

// FuzzHandshakePayload gives each end's parser what the other could write.
func FuzzHandshakePayload(f *testing.F) {
	f.Add(hello{association: 9, ciphers: 3, rekeyInterval: time.Minute, settings: congestion.Settings{Controller: "copa", Delta: 0.5}}.encode())
	f.Add(hello{association: 9, ciphers: 1, rekeyInterval: time.Minute, features: featureMultipath, path: 3}.encode())
	f.Add(welcome{features: featureMultipath, association: 9, keyID: 5, cipher: secure.AES256GCM}.encode())
	f.Add(refuse(RefusedVersion, "no").encode())
	a := NewAcceptor(AcceptorConfig{PrivateKey: relayKey})
	f.Fuzz(func(t *testing.T, payload []byte) {
		if h, refusal := a.consider(payload); refusal == nil {
			if again, _ := a.consider(h.encode()); again != h {
				t.Fatalf("%+v came back as %+v", h, again)
			}
		} else if refusal.Reason != printable(refusal.Reason) {
			t.Fatalf("the refusal says %q", refusal.Reason)
		}
		if w, err := parseWelcome(payload, 3); err == nil {
			if again, _ := parseWelcome(w.encode(), 3); again != w || w.cipher > secure.AES256GCM {
				t.Fatalf("%+v came back as %+v", w, again)
			}
		} else if err.Error() != printable(err.Error()) {
			t.Fatalf("the error says %q", err)
		}
	})
}
