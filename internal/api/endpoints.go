package api

import "time"

// applyTimeout is far above the fraction of a second that new settings take.
const applyTimeout = 30 * time.Second

// A Tuning names a profile and a multipath mode. An empty name changes nothing.
type Tuning struct {
	Profile   string `json:"profile,omitempty"`
	Multipath string `json:"multipath,omitempty"`
}

// Tune changes a running client until its next reload or restart, and answers
// with what is then in force. The file stays as it is.
var Tune = Endpoint[Tuning, Tuning]{Name: "tune", Access: Members, Timeout: applyTimeout}

// ConfigPaths answers with the absolute path of the daemon's file, as it was
// given and with its links followed.
var ConfigPaths = Endpoint[None, []string]{Name: "config-paths", Access: Members}

// A ReloadRequest names a file by its absolute path.
type ReloadRequest struct {
	File string `json:"file"`
}

// A ReloadAnswer says whether nothing was done, because the daemon runs from another file.
type ReloadAnswer struct {
	OtherFile bool `json:"other_file,omitempty"`
}

// Reload has the daemon apply its file again, and answers once it has.
var Reload = Endpoint[ReloadRequest, ReloadAnswer]{Name: "reload", Access: RootOnly, Timeout: applyTimeout}

// An ExecRequest says how to treat the traffic of the caller's cgroup.
type ExecRequest struct {
	// Background puts it behind all other. Otherwise it stays outside the tunnel.
	Background bool `json:"background,omitempty"`
}

// Exec applies a request for as long as the cgroup has a process, and answers once the host has changed.
var Exec = Endpoint[ExecRequest, None]{Name: "exec", Access: Members, Timeout: applyTimeout}
