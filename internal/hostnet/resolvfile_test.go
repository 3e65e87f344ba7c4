package hostnet

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"sprouttunnel/internal/netmon"
)

func TestAResolvConfThatIsStillBeingWrittenIsRestoredWhole(t *testing.T) {
	const half, whole = "nameserver 192.0.2.53\n", "nameserver 192.0.2.53\nsearch lan\n"
	h := newHost(t)
	t.Setenv("STATE_DIRECTORY", "/var/lib/test")
	// A FIFO gives the first read half of the text. Later reads find the whole.
	must(t, h.WriteFile("/etc/whole", []byte(whole)))
	must(t, h.Do(func() error {
		return errors.Join(os.Remove(netmon.ResolvConfPath), unix.Mkfifo(netmon.ResolvConfPath, 0o644))
	}))
	written := make(chan error, 1)
	go func() {
		written <- h.Do(func() error {
			fifo, err := os.OpenFile(netmon.ResolvConfPath, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			_, err = fifo.WriteString(half)
			return errors.Join(err, os.Rename("/etc/whole", netmon.ResolvConfPath), fifo.Close())
		})
	}()

	var j *journal
	must(t, h.Do(func() (err error) { j, err = openJournal(roleClient); return err }))
	defer j.release()
	take := func() error { _, err := j.takeResolvFile(addrs("10.9.0.1")); return err }
	leaves := func(step func() error, want string) {
		t.Helper()
		must(t, h.Do(step))
		if got, err := h.ReadFile(netmon.ResolvConfPath); err != nil || string(got) != want {
			t.Fatalf("the file holds %q (%v), want %q", got, err, want)
		}
	}
	leaves(take, whole)
	must(t, <-written)
	leaves(take, netmon.ResolvConfHeader+"nameserver 10.9.0.1\nsearch lan\n")
	leaves(j.restoreResolvFile, whole)
}
