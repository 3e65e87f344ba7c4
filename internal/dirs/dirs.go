// Package dirs names the daemon's directories, which systemd or the user may move.
package dirs

import (
	"cmp"
	"os"
	"strings"
)

// State is for files that must outlive a reboot.
func State() string { return cmp.Or(first("STATE_DIRECTORY"), "/var/lib/sprouttunnel") }

// Runtime is for the rest.
func Runtime() string { return cmp.Or(UnitRuntime(), "/run/sprouttunnel") }

// UnitRuntime is Runtime under systemd, and "" otherwise.
func UnitRuntime() string { return first("RUNTIME_DIRECTORY") }

// first leaves out the further directories that a drop-in may list.
func first(variable string) string {
	dir, _, _ := strings.Cut(os.Getenv(variable), ":")
	return dir
}
