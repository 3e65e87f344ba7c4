package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"sprouttunnel/internal/lab/testbed"
)

// The releases that either end may still run.
var (
	firstRelease = newRelease("0d3ad44546d162f39c4b0a60fb3ef70d8b23a615")
	lastRelease  = newRelease("2d29e95f87306396ca56adc375cd76192aeb73a4")
)

var errNoHistory = errors.New("the git history lacks this release; fetch it with `git fetch --unshallow`")

// A release is built from the repository's history, once, when a test first needs it.
type release func() (binary string, err error)

func newRelease(commit string) release {
	return sync.OnceValues(func() (string, error) {
		source := filepath.Join(buildDir, commit)
		// The tests may run as root in another user's checkout, which git distrusts by default.
		archive := exec.Command("git", "-c", "safe.directory=*", "-C", repository, "archive", "--prefix", commit+"/", "-o", source+".tar", commit)
		if out, err := archive.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w (%w: %s)", commit, errNoHistory, err, out)
		}
		if out, err := exec.Command("tar", "-x", "--no-same-owner", "-C", buildDir, "-f", source+".tar").CombinedOutput(); err != nil {
			return "", fmt.Errorf("unpacking %s: %w\n%s", commit, err, out)
		}
		binary := filepath.Join(source, "sprouttunnel")
		return binary, build(source, binary)
	})
}

// runs makes the machine run a release in place of the current code.
func (m *machine) runs(r release) {
	m.t.Helper()
	var err error
	if m.binary, err = r(); errors.Is(err, errNoHistory) && os.Getenv("CI") != "true" {
		m.t.Skip(err)
	}
	must(m.t, err)
}

func TestAnEarlierReleaseAtEitherEnd(t *testing.T) {
	t.Parallel()
	for name, r := range map[string]release{"first": firstRelease, "last": lastRelease} {
		for _, end := range []string{"relay", "laptop"} {
			t.Run(name+" on the "+end, func(t *testing.T) {
				w := newWorld(t)
				map[string]*machine{"relay": w.relay, "laptop": w.laptop}[end].runs(r)
				w.configure()
				w.connect()
				down, up := w.call(testbed.Down), w.call(testbed.Up)
				w.carriesTCP(w.route(server4))
				eventually(t, "the call goes on each way", func() bool { return min(down.Received(), up.Received()) >= 50 })
				w.lostNothing(down, up)
			})
		}
	}
}

func TestTwoLinksWithTheFirstRelease(t *testing.T) {
	t.Parallel()
	t.Run("on the laptop", func(t *testing.T) {
		w := newWorld(t)
		w.addSpareLink(true, true)
		w.laptop.runs(firstRelease)
		w.configure()
		w.connect()
		w.advances(w.transfer(w.route(server4), testbed.Down))
		w.relay.hasPaths("0 active")
	})
	t.Run("on the relay", func(t *testing.T) {
		w := newWorld(t)
		w.addSpareLink(true, true)
		w.relay.runs(firstRelease)
		w.configure()
		w.connect()
		download := w.transfer(w.route(server4), testbed.Down)
		w.advances(download)
		w.blackOut()
		w.laptop.hasPaths("eth0 silent, wlan0 active")
		w.advances(download)
		saysAll(t, w.laptop.sprouttunnel("status"), "one path at a time")
		w.unfilter()
		must(t, w.laptop.SetUp("wlan0", false)) // or the return would wait a minute
		w.laptop.hasPaths("eth0 active")
		w.advances(download)
	})
}
