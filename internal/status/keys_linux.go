package status

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// keyPoll is how soon the key reader notices that it must stop, or that the
// shell has given the terminal back.
const keyPoll = 100 * time.Millisecond

// QuitOnKey returns a context that also ends when q is typed. It leaves the
// keyboard alone unless in and out are both terminals, since in a pipeline a
// pager may be reading it. Calling stop restores the terminal.
func QuitOnKey(parent context.Context, in io.Reader, out io.Writer) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancel(parent)
	keyboard, ok := terminal(in)
	if _, onScreen := terminal(out); !ok || !onScreen {
		return ctx, cancel
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		if awaitQuitKey(ctx, keyboard) {
			cancel()
		}
	}()
	return ctx, func() {
		cancel()
		<-done
	}
}

func terminal(stream any) (fd int, ok bool) {
	file, isFile := stream.(*os.File)
	if !isFile {
		return 0, false
	}
	return int(file.Fd()), term.IsTerminal(int(file.Fd()))
}

// awaitQuitKey reports whether q came before ctx ended or the terminal failed.
func awaitQuitKey(ctx context.Context, fd int) bool {
	var original *unix.Termios
	defer func() {
		if original != nil && !inBackground(fd) {
			_ = unix.IoctlSetTermios(fd, unix.TCSETS, original) // It fails only if the terminal has gone.
		}
	}()
	keys := make([]byte, 64)
	for ctx.Err() == nil {
		if inBackground(fd) {
			time.Sleep(keyPoll)
			continue
		}
		// The shell resets the mode after Ctrl-Z, so each round looks at it.
		if mode, err := unix.IoctlGetTermios(fd, unix.TCGETS); err == nil && mode.Lflag&unix.ICANON != 0 {
			original = new(*mode)
			mode.Lflag &^= unix.ICANON | unix.ECHO
			mode.Cc[unix.VMIN], mode.Cc[unix.VTIME] = 1, 0
			_ = unix.IoctlSetTermios(fd, unix.TCSETS, mode) // Otherwise q needs Enter.
		}
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(keyPoll.Milliseconds()))
		if ready <= 0 || inBackground(fd) {
			continue
		}
		switch n, err := unix.Read(fd, keys); {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.EAGAIN):
		case n <= 0:
			return false
		case bytes.ContainsAny(keys[:n], "qQ"):
			return true
		}
	}
	return false
}

// inBackground reports whether the kernel would stop this process for reading
// the terminal or setting its mode.
func inBackground(fd int) bool {
	foreground, err := unix.IoctlGetUint32(fd, unix.TIOCGPGRP)
	return err == nil && int(foreground) != unix.Getpgrp()
}
