package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/secure"
)

func TestWrongKeyGetsSilence(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"private_key", "relay_key"} {
		t.Run(key, func(t *testing.T) {
			w := newWorld(t)
			w.configure()
			right := w.laptop.read(config.DefaultPath)
			w.laptop.set(key, w.laptop.freshKey())
			tries, replies := w.count(testbed.Up, anyDatagram), w.count(testbed.Down, anyDatagram)
			w.relay.start()
			w.laptop.start()
			w.laptop.cannotReach(server4)
			eventually(t, "three tries", func() bool { return tries.Load() >= 3 })
			if n := replies.Load(); n > 0 {
				t.Errorf("the relay sent a stranger %d datagrams", n)
			}

			w.laptop.stop()
			w.laptop.write(config.DefaultPath, right)
			w.laptop.start()
			w.laptop.reaches(server4)
		})
	}
}

func TestWrongPresharedKeyIsNamed(t *testing.T) {
	w := newWorld(t)
	w.configure()
	w.laptop.setExpert("preshared_key", w.laptop.freshKey())
	data := w.count(testbed.Down, func(d datagram) bool { return !d.is(secure.TypeResponse) })
	w.relay.start()
	w.laptop.start()
	w.laptop.logs("preshared key")
	w.laptop.cannotReach(server4)
	if n := data.Load(); n > 0 {
		t.Errorf("the relay sent %d datagrams beyond the handshake", n)
	}
}

func TestSpoofedInnerAddressIsDropped(t *testing.T) {
	w := newWorld(t)
	other := w.addLaptop("other")
	w.configure()
	w.addPeer(other)
	addresses := other.config().Addresses
	w.laptop.set("addresses", fmt.Sprintf("[%q, %q]", addresses[0], addresses[1]))
	w.relay.start()
	w.laptop.start()
	other.start()

	for _, server := range []netip.Addr{server4, server6} {
		listener, err := w.server.ListenUDP(netip.AddrPortFrom(server, 0))
		must(t, err)
		arrived := listen(listener)
		send := func(m *machine) {
			conn, err := m.Dial(t.Context(), "udp", listener.LocalAddr().String())
			must(t, err)
			defer conn.Close()
			_, err = conn.Write([]byte("hello"))
			must(t, err)
		}
		other.reaches(server)
		before := w.relay.peer().Drops["spoofed_source"]
		eventually(t, "the relay counts forgeries", func() bool {
			send(w.laptop)
			return w.relay.peer().Drops["spoofed_source"] >= before+5
		})
		if arrived.Load() > 0 {
			t.Errorf("a packet with another client's address reached %s", server)
		}
		eventually(t, "the address's owner gets through", func() bool {
			send(other)
			return arrived.Load() > 0
		})
		must(t, listener.Close())
	}
}

func TestReloadDisturbsNoOtherClient(t *testing.T) {
	w := connectedWorld(t)
	guest := w.addLaptop("guest")
	down, up := w.call(testbed.Down), w.call(testbed.Up)
	reload := func() {
		lines := len(w.relay.daemon.Log())
		must(t, w.relay.daemon.Signal(syscall.SIGHUP))
		eventually(t, "the relay logs the reload", func() bool { return strings.Contains(w.relay.daemon.Log()[lines:], "reload") })
	}

	w.addPeer(guest)
	guest.start()
	guest.reaches(server4)

	// This file would remove the guest, if a bad file could change anything.
	good := w.relay.read(config.DefaultPath)
	w.relay.write(config.DefaultPath, "colour = 'red'\n"+strings.Split(good, "[peers.guest]")[0])
	reload()
	w.relay.logs("colour")
	guest.reaches(server4)

	w.relay.write("/run/copy.toml", good)
	output, _ := w.relay.attempt("peer", "remove", "guest", "--config", "/run/copy.toml")
	saysAll(t, output, "If the relay is running")
	guest.reaches(server4)

	w.relay.write(config.DefaultPath, good)
	output, _ = w.relay.attempt("peer", "remove", "guest")
	saysAll(t, output, "The running relay has cut it off")
	guest.cannotReach(server4)

	w.lostNothing(down, up)
	if n := strings.Count(w.laptop.daemon.Log(), "connected"); n != 1 {
		t.Errorf("the other client connected %d times", n)
	}
}
