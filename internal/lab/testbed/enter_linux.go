package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
)

// enteredVariable marks the copy of this program that Enter started.
const enteredVariable = "SPROUTTUNNEL_IN_USER_NAMESPACE"

// Enter makes sure that this process may build hosts. Without the privilege it
// runs the program again, with the same arguments, as root of a new user
// namespace, and exits with that copy's status. So call it before doing
// anything that must happen only once. Its error tells the user what to do.
func Enter() error {
	if _, err := os.Stat(tunPath); err != nil {
		return fmt.Errorf("%w: run `sudo modprobe tun`, or give the container that device", err)
	}
	err := probe()
	if err == nil {
		return nil
	}
	if os.Getenv(enteredVariable) == "" {
		var status int
		if status, err = runInUserNamespace(); err == nil {
			os.Exit(status)
		}
	}
	if os.Geteuid() == 0 && os.Getenv(enteredVariable) == "" {
		return fmt.Errorf("even root cannot make a private network here (%w): give the container CAP_SYS_ADMIN and CAP_NET_ADMIN", err)
	}
	return fmt.Errorf("this machine does not let you make a private network (%w): run the same command with sudo", err)
}

// RunTests is the TestMain of a package whose every test builds hosts. Where
// that is forbidden it says why and runs none, which is a failure only in CI.
func RunTests(run func() (status int)) {
	if err := Enter(); err != nil {
		fmt.Println("cannot run the namespace tests:", err)
		if os.Getenv("CI") == "true" {
			os.Exit(1)
		}
		return
	}
	os.Exit(run())
}

// probe tries what a testbed needs, since security modules can refuse it
// whatever the capabilities say.
func probe() error {
	h, err := NewHost("probe")
	if err != nil {
		return err
	}
	defer h.Close()
	tun, err := h.openTUN("probe")
	if err != nil {
		return err
	}
	return tun.Close()
}

func runInUserNamespace() (status int, err error) {
	// The copy is killed when the thread that started it ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	cmd := exec.CommandContext(context.Background(), self, os.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), enteredVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)
	if err := cmd.Start(); errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EPERM) {
		return 0, errors.New("user namespaces are turned off")
	} else if err != nil {
		return 0, fmt.Errorf("creating a user namespace: %w", err)
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // It may have just exited.
		}
	}()
	_ = cmd.Wait() // The status says all.
	if wait, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && wait.Signaled() {
		return 128 + int(wait.Signal()), nil // As a shell reports it.
	}
	return cmd.ProcessState.ExitCode(), nil
}
