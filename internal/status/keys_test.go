package status

import (
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func openTerminal(t *testing.T) (typist, tty *os.File) {
	typist, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	t.Cleanup(func() { _ = typist.Close() })
	must(t, unix.IoctlSetPointerInt(int(typist.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(typist.Fd()), unix.TIOCGPTN)
	must(t, err)
	tty, err = os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	t.Cleanup(func() { _ = tty.Close() })
	return typist, tty
}

func modeOf(t *testing.T, tty *os.File) unix.Termios {
	mode, err := unix.IoctlGetTermios(int(tty.Fd()), unix.TCGETS)
	must(t, err)
	return *mode
}

func TestQQuitsAndTheTerminalIsRestored(t *testing.T) {
	typist, tty := openTerminal(t)
	before := modeOf(t, tty)
	ctx, stop := QuitOnKey(t.Context(), tty, tty)
	defer stop()
	press := func(key string, wait time.Duration) (quit bool) {
		_, err := typist.WriteString(key)
		must(t, err)
		select {
		case <-ctx.Done():
			return true
		case <-time.After(wait):
			return false
		}
	}
	if press("x", keyPoll) {
		t.Fatal("x quit")
	}
	if !press("q", 30*time.Second) {
		t.Fatal("q without Enter did not quit")
	}
	if stop(); modeOf(t, tty) != before {
		t.Errorf("the mode is %+v, and was %+v", modeOf(t, tty), before)
	}
}

func TestAPipelineKeepsItsKeys(t *testing.T) {
	typist, tty := openTerminal(t)
	ctx, stop := QuitOnKey(t.Context(), tty, io.Discard)
	defer stop()
	_, err := typist.WriteString("q\n")
	must(t, err)
	select {
	case <-ctx.Done():
		t.Error("q was taken from the pager")
	case <-time.After(keyPoll):
	}
}
