package tunnel

import (
	"strings"
	"testing"

	"sprouttunnel/internal/status"
)

func TestSnapshotDescribesThePeer(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id)
	if p := relay.peerStatus(id.Name); p.State != status.StateWaiting || p.HandshakeAgeSeconds != nil || p.Endpoint != "" {
		t.Errorf("an absent peer is %+v", p)
	}
	client := startClient(t, id, relay)
	converse(t, id, client, relay)
	p := client.peerStatus("relay")
	if p.State != status.StateConnected || p.Endpoint != relay.address().String() || p.HandshakeAgeSeconds == nil ||
		p.Send.Bytes < 100 || p.Receive.Packets == 0 || p.PathMTU < 1200 || p.Controller != "sprout" {
		t.Errorf("the relay is %+v", p)
	}
	if len(p.Flows) != 1 || p.Flows[0].Protocol != "udp" || p.Flows[0].Destination != "192.0.2.1:0" {
		t.Errorf("the flows are %+v", p.Flows)
	}
}

// These are keys of `status --json` and labels of the metrics, so none may go.
func TestDropReasonsKeepTheirNames(t *testing.T) {
	id := newIdentity(1)
	relay := startRelay(t, id)
	client := startClient(t, id, relay)
	const (
		ofLoops = `data_cap foreign_source handshake_backlog handshake_failed interface_overflow interface_read_failed
			interface_write_failed no_route overload send_failed socket_overflow unknown_session`
		ofScreening = "handshake_rate_limit handshake_replayed handshake_unknown_key malformed"
		ofPeers     = `expired forged invalid_packet lost_fragment malformed no_session queue_limit queue_memory
			replayed spoofed_source unknown_key`
	)
	for _, c := range []struct {
		who     string
		drops   map[string]uint64
		reasons string
	}{
		{"a client", client.snapshot().Drops, ofLoops},
		{"a relay", relay.snapshot().Drops, ofLoops + " " + ofScreening},
		{"a peer", relay.peerStatus(id.Name).Drops, ofPeers},
	} {
		for reason := range strings.FieldsSeq(c.reasons) {
			if _, counted := c.drops[reason]; !counted {
				t.Errorf("%s has no count of %s", c.who, reason)
			}
		}
	}
}
