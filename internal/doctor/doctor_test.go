package doctor

import (
	"errors"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sprouttunnel/config"
)

// The tests of the whole binary cover the checks that need a network.
func TestWithoutPrivilegeOrFileItStillSaysWhatToDo(t *testing.T) {
	runtime.LockOSThread() // Capabilities belong to the thread, which ends with the test.
	var none [2]unix.CapUserData
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]); err != nil {
		t.Fatal(err)
	}
	var report strings.Builder
	err := Run(t.Context(), &report, func() (*config.Config, error) { return nil, errors.New("first\nsecond") })
	if err == nil {
		t.Error("it found no fault")
	}
	for _, want := range []string{"FAIL  configuration  first\n                     second\n", "FAIL  capabilities", "fix: use sudo", "TUN device"} {
		if !strings.Contains(report.String(), want) {
			t.Errorf("%q is missing from:\n%s", want, &report)
		}
	}
}
