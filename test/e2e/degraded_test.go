package e2e

import (
	"testing"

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
