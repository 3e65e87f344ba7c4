package tunnel

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/saturator"
	"sprouttunnel/internal/session"
)

func TestARelayCanRefuseRecordings(t *testing.T) {
	for _, refuse := range []bool{false, true} {
		c, ids := newCrowd(t, 1, func(r *config.Relay) { r.RefuseRecordings = refuse })
		wanted := relayConfig(ids...)
		wanted.Relay.RefuseRecordings = refuse
		if err := c.relay.Reload(t.Context(), wanted); err != nil {
			t.Fatal(err)
		}
		c.admit(t, ids) // the tunnel works either way
		s := must(session.NewClient(session.ClientConfig{
			PrivateKey: ids[0].key, RelayKey: relayKey.Public(), Endpoints: []netip.AddrPort{c.relay.address()},
			Lane: session.LaneRecord, Service: saturator.NewRelay(),
		}, clockNow()))
		c.members[0].session.Close()
		c.members[0].session = s
		var stats session.Stats
		eventually(t, "an answer", func() bool {
			c.step()
			stats = s.Stats(clockNow())
			return stats.Refused != nil || stats.State == session.Connected
		})
		if (stats.Refused != nil && strings.Contains(stats.Refused.Error(), "recordings = true")) != refuse {
			t.Errorf("refusing is %v, and the client hears %v", refuse, stats.Refused)
		}
	}
}

func TestBothEndsNameASecondMachine(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id)
	first := startClient(t, id, relay)
	converse(t, id, first, relay)
	second := startClient(t, id, relay)
	converse(t, id, second, relay)
	first.devices[0].inject(udpPacket(id.ip4, server4, 100, 1))
	eventually(t, "both logs to tell", func() bool { return first.logged("cannot connect") > 0 && relay.logged("peer refused") > 0 })
	for _, refusal := range []string{first.peerStatus("relay").Refusal, relay.peerStatus(id.Name).Refusal} {
		if !strings.Contains(refusal, "same key") || !strings.Contains(refusal, "peer add") {
			t.Errorf("the status says %q", refusal)
		}
	}
	if converse(t, id, second, relay); second.awaitLog(t, "connected") != 1 {
		t.Error("the second machine lost the tunnel")
	}
}

// So many clients make buckets too crowded to search on the data path.
func TestClientsOfACrowdedRelayConnect(t *testing.T) {
	c, ids := newCrowd(t, 3000)
	if err := c.relay.Reload(t.Context(), relayConfig(ids...)); err != nil {
		t.Fatal(err)
	}
	c.admit(t, ids[:20])
}

func TestOnlyFrequentReconnectionsAreChurn(t *testing.T) {
	for gap, want := range map[time.Duration]int{time.Second: 3, 20 * time.Second: 0} {
		var c churn
		warnings := 0
		for now := time.Duration(0); now < 3*churnPeriod; now += gap {
			if c.add(now) {
				warnings++
			}
		}
		if warnings != want {
			t.Errorf("%v apart: %d warnings, want %d", gap, warnings, want)
		}
	}
}
