package session

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
)

func TestPresharedKey(t *testing.T) {
	connected(t, func(w *world) { w.config.PresharedKey, w.peer.PresharedKey = [32]byte{7}, [32]byte{7} })

	w := newWorld(t, func(w *world) { w.peer.PresharedKey = [32]byte{7} })
	w.call(10 * time.Second)
	w.requireEvents(EventRefused)
	w.requireAssociations(0, 0)
	if err := w.events[0].Err; !errors.Is(err, secure.ErrPresharedKey) {
		t.Errorf("the client reports %v", err)
	}
}

func TestRefusals(t *testing.T) {
	asking := func(s congestion.Settings) []byte {
		return hello{rekeyInterval: time.Minute, settings: s}.encode()
	}
	for _, c := range []struct {
		payload []byte
		code    RefusalCode
		says    string
	}{
		{[]byte{2, 0xff}, RefusedVersion, "version 1 and the client version 2"},
		{nil, RefusedFeature, "malformed"},
		{asking(congestion.Settings{Controller: "warp\x1b[2J"}), RefusedSettings, "use one of sprout"},
		{asking(congestion.Settings{Controller: strings.Repeat("x", 255)}), RefusedSettings, "unknown controller"},
		{asking(congestion.Settings{Controller: "fixed-window"}), RefusedSettings, "only in the simulator"},
		{asking(congestion.Settings{Confidence: 7}), RefusedSettings, "confidence"},
		{hello{rekeyInterval: 48 * time.Hour}.encode(), RefusedSettings, "rekey interval"},
		{hello{rekeyInterval: time.Minute, lane: LaneRecord}.encode(), RefusedFeature, "service"},
		{append(asking(congestion.Settings{}), 0xc8, 0), RefusedFeature, "field 200"},
	} {
		w := newWorld(t)
		initiation, response, payload := w.handshakeWith(c.payload)
		_, err := parseWelcome(payload, 1)
		var r *Refusal
		if !errors.As(err, &r) || r.Code != c.code || !strings.Contains(r.Reason, c.says) || strings.ContainsRune(r.Reason, 0x1b) {
			t.Errorf("want refusal %d with %q, got %v", c.code, c.says, err)
		}
		if response > amplification*initiation {
			t.Errorf("%d bytes drew a refusal of %d", initiation, response)
		}
	}
}

// handshakeWith sends the relay a hello of the test's making, and returns the
// sizes of both messages and the response's payload.
func (w *world) handshakeWith(hello []byte) (int, int, []byte) {
	c, a := w.client, w.relay().acceptor
	c.stamp.Serial++
	initiator, initiation, err := c.pairing.Initiate(w.random, 1, c.stamp, hello)
	w.must(err)
	response, _ := a.Answer(w.now, a.Screen(w.now, initiation, AddrPair{Remote: homeAddr}))
	payload, _, err := initiator.Finish(response)
	w.must(err)
	return len(initiation), len(response), payload
}

func TestLongestRefusalDoesNotAmplify(t *testing.T) {
	longest := secure.ResponseOverhead + len(refuse(RefusedFeature, "%999s", "").encode())
	if longest > amplification*secure.InitiationOverhead {
		t.Errorf("a response can have %d bytes", longest)
	}
}

func TestUnknownOptionalFieldIsSkipped(t *testing.T) {
	_, _, payload := newWorld(t).handshakeWith(append(hello{rekeyInterval: time.Minute}.encode(), 0x7f, 2, 1, 2))
	if _, err := parseWelcome(payload, 1); err != nil {
		t.Error(err)
	}
}

func TestRefusalReachesTheClientOnce(t *testing.T) {
	w := newWorld(t, func(w *world) { w.config.Lab, w.config.Settings.Controller = true, "aimd" })
	w.call(20 * time.Second)
	w.requireEvents(EventRefused)
	if n := len(w.captured(secure.TypeInitiation, true)); n > 6 {
		t.Errorf("the client tried %d times", n)
	}
}

func TestSettingsReachTheRelay(t *testing.T) {
	want := congestion.Settings{Controller: "copa", Profile: "latency", Confidence: 0.75, DelayBudget: 35 * ms, Delta: 0.1, Window: 15}
	w := connected(t, func(w *world) { w.config.Settings = want })
	if got := w.relay().Stats(w.now).Settings; got != want {
		t.Errorf("got %+v", got)
	}
}

// Run with -race, this covers the hand-over from the Acceptor to a session.
func TestAcceptorWorksBesideItsSessions(t *testing.T) {
	w := connected(t, rekeyEvery(MinRekeyInterval))
	w.client.random = w.relay().random // one lock for the world's one source
	a, now := w.relay().acceptor, w.now
	var workers sync.WaitGroup
	for range 3 {
		c := w.config
		c.Random = nil
		workers.Go(func() {
			buf := make([]byte, MaxDatagram)
			for range 5 {
				probe, _ := NewClient(c, now)
				n, _ := probe.Poll(now, buf)
				if _, err := a.Answer(now, a.Screen(now, buf[:n], AddrPair{Remote: thirdAddr})); err != nil {
					t.Error(err)
				}
			}
		})
	}
	w.call(time.Second)
	workers.Wait()
	w.requireAllDelivered()
	w.requireAssociations(1, 1)
}

func TestBadClientConfig(t *testing.T) {
	for want, change := range map[string]func(*ClientConfig){
		"public key":     func(c *ClientConfig) { c.RelayKey = [32]byte{} },
		"rekey interval": func(c *ClientConfig) { c.RekeyInterval = ms },
		"keepalive":      func(c *ClientConfig) { c.Keepalive = -time.Second },
		"simulator":      func(c *ClientConfig) { c.Settings.Controller = "aimd" },
	} {
		c := newWorld(t).config
		change(&c)
		if _, err := NewClient(c, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error about the %s, got %v", want, err)
		}
	}
}

func TestAESNeedsBothEnds(t *testing.T) {
	const chaCha, both = 1 << secure.ChaCha20Poly1305, 1<<secure.ChaCha20Poly1305 | 1<<secure.AES256GCM
	for _, c := range []struct {
		client, relay uint64
		want          secure.Cipher
	}{{both, both, secure.AES256GCM}, {both, chaCha, secure.ChaCha20Poly1305}, {chaCha, both, secure.ChaCha20Poly1305}} {
		w := newWorld(t)
		w.client.hello.ciphers, w.relay().acceptor.ciphers = c.client, c.relay
		w.call(time.Second)
		w.requireAllDelivered()
		if got := w.client.stats.Cipher; got != c.want.String() {
			t.Errorf("%+v: %s", c, got)
		}
	}
	if got := connected(t).client.stats.Cipher; (got == secure.AES256GCM.String()) != secure.HasAES() {
		t.Errorf("this processor's own choice is %s", got)
	}
}
