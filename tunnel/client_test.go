package tunnel

import (
	"net/netip"
	"strings"
	"testing"

	"sprouttunnel/internal/status"
	"sprouttunnel/internal/udp"
)

func TestClientStartsWithoutDNS(t *testing.T) {
	id, host := newIdentity(1), newFakeHost()
	host.offline = true
	relay := startRelay(t, id)
	client := startClientOn(t, clientConfig(id, relay.address()), host, nil)
	const complaint = "cannot find the relay's address; still trying"
	eventually(t, "a warning", func() bool { return client.logged(complaint) == 1 })
	if state := client.peerStatus("relay").State; state != status.StateConnecting {
		t.Errorf("the client is %s", state)
	}

	host.locked(func() { host.offline = false })
	converse(t, id, client, relay)
	eventually(t, "the address to be saved", func() (saved bool) {
		host.locked(func() { saved = host.remembered == relay.address() })
		return saved
	})
}

func TestClientPassesOverASilentEndpoint(t *testing.T) {
	id := newIdentity(1)
	silent := must(udp.Listen(udp.Config{Listen: netip.AddrPortFrom(loopback, 0)}))
	defer silent.Close()
	relay := startRelay(t, id)
	converse(t, id, startClientOn(t, clientConfig(id, silent.LocalAddr(), relay.address()), newFakeHost(), nil), relay)
}

func TestClientFindsARestartedRelay(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id)
	client := startClient(t, id, relay)
	converse(t, id, client, relay)

	c := relayConfig(id)
	c.Relay.ListenPort = relay.address().Port()
	if err := relay.stop(); err != nil {
		t.Fatal(err)
	}
	converse(t, id, client, startRelayOn(t, c, 2, nil))
}

func TestNewNetworkKeepsTheSession(t *testing.T) {
	id, host := newIdentity(1), newFakeHost()
	relay := startRelay(t, id)
	client := startClientOn(t, clientConfig(id, relay.address()), host, nil)
	converse(t, id, client, relay)
	for range 3 * linesPerPeer {
		host.changed <- struct{}{}
	}
	converse(t, id, client, relay)
	if n := relay.awaitLog(t, "peer connected"); n != 1 {
		t.Errorf("the peer connected %d times", n)
	}
	client.awaitLog(t, "the network changed")
	if n := client.logs.Len(); n > linesPerPeer {
		t.Errorf("a flapping network made %d lines", n)
	}
}

func TestClientReload(t *testing.T) {
	id := newIdentity(1)
	first, second := startRelay(t, id), startRelay(t, id)
	client := startClient(t, id, first)
	converse(t, id, client, first)

	c := clientConfig(id, first.address())
	c.Client.Controller = "absent"
	if err := client.Reload(t.Context(), c); err == nil || !strings.Contains(err.Error(), "absent") {
		t.Errorf("got %v, want an error that names the controller", err)
	}
	c = clientConfig(id, first.address())
	c.Client.Profile = "latency"
	if err := client.Reload(t.Context(), c); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the new profile", func() bool { return first.peerStatus(id.Name).Profile == "latency" })

	c = clientConfig(id, second.address())
	c.Client.Profile = "latency"
	if err := client.Reload(t.Context(), c); err != nil {
		t.Fatal(err)
	}
	converse(t, id, client, second)
}
