package status

import "time"

const (
	// DefaultPause is long enough to find a room number.
	DefaultPause = 5 * time.Minute
	// MaxPause keeps a slip of the unit from leaving a host exposed for days.
	MaxPause = 24 * time.Hour
)

// PausedNotice says what a pause does, wherever one is reported.
const PausedNotice = "traffic and DNS go out directly, unprotected, even past a kill switch"

// DirectNotice says what Snapshot.Direct means, wherever that is reported.
const DirectNotice = "the relay is down, so traffic and DNS go out directly, unprotected, until it answers"

// A Portal is a captive portal on a link over which the relay is silent.
type Portal struct {
	// Link is the interface, or "" if that is not known.
	Link string `json:"link"`
	// SignIn is the address that the network gave, if any. It is not to be trusted.
	SignIn string `json:"sign_in,omitempty"`
}

func (p Portal) String() string {
	text := "a captive portal is in the way"
	if p.Link != "" {
		text += " on " + p.Link
	}
	if p.SignIn != "" {
		text += "; the network gives the sign-in address " + p.SignIn
	}
	return text
}

// PortalFix is the remedy for a Portal.
const PortalFix = "run `sudo sprouttunnel pause`, then sign in with a browser; any http:// page should lead there"
