package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"sprouttunnel/config"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/status"
	"sprouttunnel/internal/transport"
	"sprouttunnel/internal/tundev"
	"sprouttunnel/internal/udp"
)

func TestEachClientGetsItsOwnPackets(t *testing.T) {
	for _, noOffload := range []bool{false, true} {
		t.Run(fmt.Sprint("noOffload=", noOffload), func(t *testing.T) {
			ids := []identity{newIdentity(1), newIdentity(2)}
			c := relayConfig(ids...)
			c.DisableOffload = noOffload
			relay := startRelayOn(t, c, 3, nil)
			var clients []*end
			for _, id := range ids {
				c := clientConfig(id, relay.address())
				c.DisableOffload = noOffload
				clients = append(clients, startClientOn(t, c, newFakeHost(), nil))
			}
			for i, id := range ids {
				for near, far := range map[netip.Addr]netip.Addr{id.ip4: server4, id.ip6: server6} {
					carry(t, clients[i], relay, udpPacket(near, far, transport.MTU, 1))
					down := udpPacket(far, near, transport.MTU, 2)
					carry(t, relay, clients[i], down)
					if clients[1-i].got(down) != 0 {
						t.Errorf("a packet for %s reached the other client", near)
					}
				}
			}
		})
	}
}

func TestAnyLoopServesAnyPeer(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id)
	client := startClient(t, id, relay)
	converse(t, id, client, relay)
	for round := range uint32(30) {
		var packets [][]byte
		for i, d := range relay.devices {
			packets = append(packets, udpPacket(server4, id.ip4, 200, round<<8|uint32(i)))
			d.inject(packets[i])
		}
		for _, p := range packets {
			eventually(t, "a packet sent once", func() bool { return client.got(p) == 1 })
		}
	}
}

func TestDropsAreCounted(t *testing.T) {
	id, other := newIdentity(1), newIdentity(2)
	relay, host := startRelay(t, id, other), newFakeHost()
	client := startClientOn(t, clientConfig(id, relay.address()), host, nil)
	converse(t, id, client, relay)

	spoofed := udpPacket(other.ip4, server4, 100, 0)
	for want := range uint64(2) { // the second time from a new port
		client.devices[0].inject(spoofed)
		eventually(t, "the spoofed packet's count", func() bool { return relay.peerStatus(id.Name).Drops["spoofed_source"] == want+1 })
		before := relay.peerStatus(id.Name).Endpoint
		host.resumes <- time.Hour
		eventually(t, "a new port", func() bool { return relay.peerStatus(id.Name).Endpoint != before })
	}
	foreign := udpPacket(netip.MustParseAddr("192.168.1.1"), id.ip4, 100, 0)
	relay.devices[0].inject(foreign)
	eventually(t, "the foreign packet's count", func() bool { return client.snapshot().Drops["foreign_source"] == 1 })
	if relay.got(spoofed)+client.got(foreign) != 0 {
		t.Error("a packet with a wrong source was delivered")
	}

	relay.devices[1].inject(udpPacket(server4, newIdentity(9).ip4, 100, 0))
	relay.devices[2].inject([]byte("not IP"))
	stranger := must(net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(relay.address())))
	defer stranger.Close()
	must(stranger.Write([]byte{0xff}))
	startClient(t, newIdentity(3), relay)
	eventually(t, "the relay's counts", func() bool {
		drops := relay.snapshot().Drops
		return drops["no_route"] == 2 && drops["malformed"] >= 1 && drops["handshake_unknown_key"] >= 1
	})
}

func TestReloadChangesOnlyWhatChanged(t *testing.T) {
	stays, leaves, joins := newIdentity(1), newIdentity(2), newIdentity(3)
	relay := startRelay(t, stays, leaves)
	staying, leaving := startClient(t, stays, relay), startClient(t, leaves, relay)
	converse(t, stays, staying, relay)
	converse(t, leaves, leaving, relay)

	stays.Name = "renamed"
	joins.ip4, joins.Addresses = leaves.ip4, leaves.Addresses
	if err := relay.Reload(t.Context(), relayConfig(joins, stays)); err != nil {
		t.Fatal(err)
	}
	late := udpPacket(leaves.ip4, server4, 100, 7)
	leaving.devices[0].inject(late)
	eventually(t, "the removed peer's datagram", func() bool { return relay.snapshot().Drops["unknown_session"] > 0 })
	if relay.got(late) != 0 {
		t.Error("a removed peer's packet was delivered")
	}
	converse(t, joins, startClient(t, joins, relay), relay)
	converse(t, stays, staying, relay)
	if n := staying.awaitLog(t, "connected"); n != 1 || relay.peerStatus("renamed").State != status.StateConnected {
		t.Errorf("the peer that stayed connected %d times, and is %+v", n, relay.peerStatus("renamed"))
	}
}

func TestNewPresharedKeyEndsTheSession(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id)
	client := startClient(t, id, relay)
	converse(t, id, client, relay)

	id.PresharedKey = config.GenerateKey()
	if err := relay.Reload(t.Context(), relayConfig(id)); err != nil {
		t.Fatal(err)
	}
	if state := relay.peerStatus(id.Name).State; state != status.StateWaiting {
		t.Errorf("the peer is %s", state)
	}
	if err := client.Reload(t.Context(), clientConfig(id, relay.address())); err != nil {
		t.Fatal(err)
	}
	converse(t, id, client, relay)
}

func TestRefusedReloadChangesNothing(t *testing.T) {
	id, fine, unusable := newIdentity(1), newIdentity(2), newIdentity(3)
	unusable.PublicKey = config.PublicKey{1} // a point of low order
	relay := startRelay(t, id)
	client := startClient(t, id, relay)
	converse(t, id, client, relay)

	moved := relayConfig(fine)
	moved.Relay.ListenPort = 9
	for cause, c := range map[string]*config.Config{
		unusable.Name: relayConfig(fine, unusable), "listen_port": moved, "role": clientConfig(id), "config.Load": {},
	} {
		if err := relay.Reload(t.Context(), c); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error that names %s", err, cause)
		}
		if peers := relay.snapshot().Peers; len(peers) != 1 || peers[0].Name != id.Name || peers[0].State != status.StateConnected {
			t.Errorf("after %s the peers are %+v", cause, peers)
		}
	}
	if err := relay.Reload(t.Context(), relayConfig(id, fine)); err != nil {
		t.Errorf("a failed reload left something behind: %v", err)
	}
}

// The clients send while the relay's loop is held, so it falls behind at any speed of the machine.
func TestFloodLeavesRoomForOthers(t *testing.T) {
	greedy, modest := newIdentity(1), newIdentity(2)
	relay := startRelayOn(t, relayConfig(greedy, modest), 1, nil)
	c := &crowd{relay: relay, reader: udp.NewReader(), writer: udp.NewWriter(), deliver: func([]byte) {}}
	defer c.dismiss()
	unpaced := congestion.Settings{Controller: "remy", Rules: must(remy.Uniform(remy.Action{Increment: remy.MaxIncrement}))}
	flooder, caller := c.join(greedy, unpaced), c.join(modest, unpaced)
	for _, m := range c.members {
		eventually(t, "a client to connect", func() bool {
			m.session.Enqueue(clockNow(), m.packet)
			c.step()
			return relay.got(m.packet) > 0
		})
	}

	const tiny, burst = 28, 128
	flood, calls := udpPacket(greedy.ip4, server4, tiny, 0), uint32(0)
	sendBehindAFlood := func(call []byte) {
		for range 2 * overloadShare / burst {
			for range burst {
				flooder.session.Enqueue(clockNow(), flood)
			}
			c.step()
		}
		caller.session.Enqueue(clockNow(), call)
		c.step()
		time.Sleep(overloadWait)
	}
	for range 5 {
		before := relay.snapshot().Drops["overload"]
		// A flood needs repeating only if the flooder's share is renewed in the middle of it.
		eventually(t, "the relay to shed", func() bool {
			calls++
			call := udpPacket(modest.ip4, server4, 100, calls)
			if err := relay.loopGroup.loops[0].call(t.Context(), func() { sendBehindAFlood(call) }); err != nil {
				t.Fatal(err)
			}
			// The caller does not step meanwhile, so repair cannot hide a loss.
			eventually(t, "a packet sent once", func() bool { return relay.got(call) == 1 })
			return relay.snapshot().Drops["overload"] > before
		})
	}
}

func TestIdleEndsSetNoNearTimer(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id, newIdentity(2))
	client := startClient(t, id, relay)
	converse(t, id, client, relay)
	for _, l := range append(relay.loopGroup.loops, client.loopGroup.loops...) {
		eventually(t, "a long sleep", func() bool {
			var sleep time.Duration
			return l.call(t.Context(), func() { sleep = l.deadline() - clockNow() }) == nil && sleep > 10*time.Second
		})
	}
}

func TestAliveNoticesAStuckLoop(t *testing.T) {
	relay := startRelay(t)
	release := make(chan struct{})
	if err := relay.loopGroup.loops[2].post(t.Context(), func() { <-release }); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if relay.Alive(ctx) == nil {
		t.Error("a stuck loop passed for alive")
	}
	close(release)
	if err := relay.Alive(t.Context()); err != nil {
		t.Error(err)
	}
	if err := relay.stop(); err != nil {
		t.Error(err)
	}
	if relay.Alive(t.Context()) == nil || relay.Reload(t.Context(), relayConfig()) == nil {
		t.Error("a stopped tunnel answered")
	}
}

func TestLostDeviceStopsEveryLoop(t *testing.T) {
	relay := startRelay(t)
	if err := unix.Shutdown(relay.devices[1].hostFd, unix.SHUT_RDWR); err != nil {
		t.Fatal(err)
	}
	<-relay.loopGroup.loops[0].stopped
	if err := relay.stop(); !errors.Is(err, tundev.ErrGone) {
		t.Errorf("got %v, want ErrGone", err)
	}
}

func TestDNSQuotaIsSharedByAClientsAddresses(t *testing.T) {
	a, b := newIdentity(1), newIdentity(2)
	r := startRelay(t, a, b).role.(*relay)
	for addr, want := range map[netip.Addr]netip.Addr{a.ip4: a.ip4, a.ip6: a.ip4, b.ip6: b.ip4, server4: server4} {
		if got := r.firstAddressOfOwner(addr); got != want {
			t.Errorf("%v is counted as %v, want %v", addr, got, want)
		}
	}
}
