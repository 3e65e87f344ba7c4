package e2e

import (
	byteorder "encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// setWritable mounts a path read-only, or undoes that.
func (m *machine) setWritable(path string, writable bool) {
	m.t.Helper()
	must(m.t, m.Do(func() error {
		if writable {
			return unix.Unmount(path, unix.MNT_DETACH)
		}
		if err := unix.Mount(path, path, "", unix.MS_BIND, ""); err != nil {
			return err
		}
		return unix.MountSetattr(unix.AT_FDCWD, path, 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	}))
}

func (m *machine) recovers() {
	m.t.Helper()
	eventually(m.t, m.Name+" is no longer degraded", func() bool { return len(m.status().Degraded) == 0 })
}

func TestBothEndsWorkWhenStateCannotBeSaved(t *testing.T) {
	w := newWorld(t)
	hotspot, upstream := w.addResolvers()
	upstream.Set("example.test", server4)
	w.configure()
	before := map[*machine][]string{w.laptop: w.laptop.state(), w.relay: w.relay.state()}
	for m := range before {
		m.setWritable("/var/lib", false)
	}
	w.connect()
	w.laptop.resolves("example.test")
	if askers := hotspot.Askers("example.test"); len(askers) > 0 {
		t.Errorf("queries leaked from %v", askers)
	}
	for m := range before {
		m.logs("running degraded")
		saysAll(t, m.sprouttunnel("status"), "degraded", "read-only file system")
		saysAll(t, m.doctorFinds(false), "degraded: journal")
	}
	for m, state := range before {
		m.stop()
		m.isAsFound(state)
	}
}

func TestARelayThatCannotForwardRunsAndRecovers(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.configure()
	w.relay.setWritable("/proc/sys/net/ipv4", false)
	w.relay.start()
	w.laptop.start()
	w.laptop.reaches(w.relay.inner())
	w.laptop.reaches(server6)
	saysAll(t, w.relay.doctorFinds(true), "degraded: forwarding", "ip_forward")

	w.relay.setWritable("/proc/sys/net/ipv4", true)
	w.relay.recovers()
	w.laptop.reaches(server4)
}

// holdTable makes an nftables table that no other process may change until release.
func (m *machine) holdTable(name string) (release func() error) {
	var conn *netlink.Conn
	must(m.t, m.Do(func() (err error) { conn, err = netlink.Dial(unix.NETLINK_NETFILTER, nil); return err }))
	const flagOwner = 2
	attributes := netlink.NewAttributeEncoder()
	attributes.ByteOrder = byteorder.BigEndian
	attributes.String(unix.NFTA_TABLE_NAME, name)
	attributes.Uint32(unix.NFTA_TABLE_FLAGS, flagOwner)
	table, err := attributes.Encode()
	must(m.t, err)
	message := func(kind netlink.HeaderType, data ...byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request}, Data: data}
	}
	batch := []byte{0, 0, 0, unix.NFNL_SUBSYS_NFTABLES}
	_, err = conn.SendMessages([]netlink.Message{
		message(unix.NFNL_MSG_BATCH_BEGIN, batch...),
		message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWTABLE, append([]byte{unix.NFPROTO_INET, 0, 0, 0}, table...)...),
		message(unix.NFNL_MSG_BATCH_END, batch...),
	})
	must(m.t, err)
	return conn.Close
}

func TestAClientWithoutItsTableStillRoutesAndRepairs(t *testing.T) {
	w := newWorld(t)
	w.addWitness()
	_, upstream := w.addResolvers()
	upstream.Set("example.test", server4)
	w.configure()
	w.laptop.set("kill_switch", "true")
	release := w.laptop.holdTable("sprouttunnel-client")
	w.connect()
	w.laptop.isSeenAs(witness4, relay4)
	must(t, w.laptop.SetUp("sprout0", false))
	w.laptop.write(resolvConfPath, "nameserver 192.168.43.9\n")
	w.laptop.reaches(server4, server6)
	eventually(t, "resolv.conf is taken back", func() bool { return !strings.Contains(w.laptop.read(resolvConfPath), "192.168.43.9") })
	w.laptop.resolves("example.test")
	saysAll(t, w.laptop.doctorFinds(true), "degraded: nftables table", "kill-switch")

	must(t, release())
	w.laptop.recovers()
	w.laptop.doctorFinds(false)
}

func TestARelayWhosePortsAreTakenStillCarriesTraffic(t *testing.T) {
	w := newWorld(t)
	w.addResolvers()
	w.configure()
	for port := range uint16(16) {
		w.relay.mirror(15353 + port)
	}
	w.relay.set("metrics", fmt.Sprintf("%q", netip.AddrPortFrom(netip.IPv6Loopback(), 15353)))
	w.connect()
	saysAll(t, w.relay.doctorFinds(true), "FAIL  daemon         degraded: DNS forwarder", "warn  daemon         degraded: metrics")
}
