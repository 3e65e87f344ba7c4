package e2e

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
)

func TestKillSwitchHoldsUntilUnblock(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	hotspot, _ := w.addResolvers()
	hotspot.Set("example.test", server4)
	w.configure()
	w.laptop.set("kill_switch", "true")
	before := w.laptop.state()
	blocked := func() {
		t.Helper()
		w.laptop.isRefusedBy(witness4, witness6)
		w.laptop.askDNS("udp", netip.AddrPortFrom(hotspot4, 53), "example.test")
		if askers := hotspot.Askers("example.test"); len(askers) > 0 {
			t.Fatalf("a query leaked from %v", askers)
		}
		w.laptop.isSeenAs(hotspot4, laptop4)
		w.laptop.isSeenAs(hotspot6, laptop6)
	}

	w.connect()
	if output, succeeded := w.laptop.attempt("unblock"); succeeded {
		t.Errorf("unblock succeeded beside a running client: %s", output)
	}
	w.laptop.isSeenAs(witness4, relay4)
	w.laptop.daemon.Kill()
	blocked()
	w.laptop.sprouttunnel("unblock", "--keep-kill-switch")
	blocked()
	saysAll(t, w.laptop.doctorFinds(true), "the kill switch blocks", "sprouttunnel unblock")
	w.laptop.start()
	w.laptop.isSeenAs(witness6, relay6)
	w.laptop.stop()
	w.laptop.logs("sprouttunnel unblock")
	blocked()

	saysAll(t, w.laptop.sprouttunnel("unblock"), "The kill switch is off")
	w.laptop.isSeenAs(witness4, laptop4)
	w.laptop.resolves("example.test")
	w.laptop.isAsFound(before)
}

func TestNothingLeaksWhileTheClientRestarts(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.connect()
	target := netip.AddrPortFrom(witness4, 9)
	watcher, err := w.router.ListenUDP(target)
	must(t, err)
	defer watcher.Close()
	sender, err := w.laptop.ListenUDP(netip.AddrPortFrom(netip.IPv4Unspecified(), 0))
	must(t, err)
	defer sender.Close()
	go func() {
		for ; t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			_, _ = sender.WriteToUDPAddrPort([]byte{1}, target)
		}
	}()
	var direct, relayed atomic.Int64
	go func() {
		for {
			switch _, from, err := watcher.ReadFromUDPAddrPort(make([]byte, 1)); {
			case err != nil:
				return
			case from.Addr() == laptop4:
				direct.Add(1)
			case from.Addr() == relay4:
				relayed.Add(1)
			}
		}
	}()

	w.laptop.daemon.Kill()
	w.laptop.start()
	w.laptop.stop()
	w.laptop.start()
	w.laptop.isSeenAs(witness4, relay4)
	before := relayed.Load()
	eventually(t, "more datagrams come through the relay", func() bool { return relayed.Load() > before+10 })
	if n := direct.Load(); n > 0 {
		t.Errorf("%d datagrams left outside the tunnel", n)
	}
}

func TestKillSwitchPassesDHCPAndFollowsTheLAN(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.configure()
	w.laptop.set("kill_switch", "true")
	w.connect()

	// A renewal goes to the server's own address, which need not be on the LAN.
	renews := func(from, to netip.AddrPort) {
		t.Helper()
		server, err := w.router.ListenUDP(to)
		must(t, err)
		defer server.Close()
		client, err := w.laptop.ListenUDP(from)
		must(t, err)
		defer client.Close()
		_, err = client.WriteToUDPAddrPort([]byte{1}, to)
		must(t, err)
		must(t, server.SetDeadline(time.Now().Add(waitTimeout)))
		_, seen, err := server.ReadFromUDPAddrPort(make([]byte, 1))
		if err != nil || seen != from {
			t.Fatalf("DHCP from %s arrived from %s: %v", from, seen, err)
		}
	}
	renews(netip.AddrPortFrom(laptop4, 68), netip.AddrPortFrom(witness4, 67))

	must(t, w.router.AddAddress("lan0", "192.168.60.1/24"))
	must(t, w.laptop.AddAddress("eth0", "192.168.60.2/24"))
	w.laptop.reaches(netip.MustParseAddr("192.168.60.1"))

	// A route pushed by a hostile DHCP server draws traffic out of the tunnel.
	must(t, w.laptop.Route("203.0.113.0/24", hotspot4.String()))
	w.laptop.isRefusedBy(witness4)

	w.laptop.daemon.Kill()
	renews(netip.AddrPortFrom(laptop4, 68), netip.AddrPortFrom(witness4, 67))
	renews(netip.AddrPortFrom(laptop6, 546), netip.AddrPortFrom(witness6, 547))
	neighbours, err := w.laptop.Netlink.NeighList(0, netlink.FAMILY_V6)
	must(t, err)
	for _, neighbour := range neighbours {
		_ = w.laptop.Netlink.NeighDel(&neighbour) // Some are the kernel's own.
	}
	w.laptop.reaches(hotspot6)
}

func TestKillSwitchCoversOnlyTheRoutesAndEndsWithItsSetting(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	w.configure()
	w.laptop.set("routes", `["203.0.113.0/24", "198.51.100.0/24"]`)
	w.laptop.set("kill_switch", "true")
	w.connect()
	w.laptop.daemon.Kill()
	w.laptop.isRefusedBy(witness4)
	w.laptop.isSeenAs(witness6, laptop6)

	w.laptop.set("kill_switch", "false")
	w.laptop.start()
	w.laptop.stop()
	w.laptop.isSeenAs(witness4, laptop4)
}
