package history

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// A call is bad from badShare of bad seconds, and good with under fairShare.
const fairShare, badShare = 0.01, 0.05

// causeWords follow "because".
var causeWords = map[Cause]string{
	CauseNoLink:    "this computer had no network",
	CausePortal:    "the network wanted a sign-in at its captive portal",
	CauseRelay:     "the relay did not answer on any link",
	CauseSilence:   "nothing came from the relay (the link had an outage, or the relay was down)",
	CauseMove:      "the tunnel was moving to another link",
	CauseComputer:  "this computer was too busy to keep up",
	CauseCompeting: "traffic outside the tunnel, such as the phone's own, filled the carrier's queue",
	CauseDistance:  "the way to the relay is long, even with nothing queued",
	CauseTransfer:  "the link slowed while the tunnel had a transfer in the carrier's queue",
	CauseSlowLink:  "the link was too slow for the call alone, as with a weak signal",
	CauseLoss:      "the link lost packets",
}

// words also copes with a cause from a later release.
func (c Cause) words() string { return cmp.Or(causeWords[c], "of "+string(c)) }

// explained fills in the fields that are not stored.
func (c Call) explained() Call {
	var bad float64
	var main Cause
	for _, cause := range slices.Sorted(maps.Keys(c.BadSeconds)) {
		if bad += c.BadSeconds[cause]; c.BadSeconds[cause] > c.BadSeconds[main] {
			main = cause
		}
	}
	switch share := bad / c.Seconds; {
	case share >= badShare:
		c.Verdict = "bad"
	case share >= fairShare:
		c.Verdict = "fair"
	default:
		c.Verdict = "good"
	}
	mostly := ""
	if share := c.BadSeconds[main] / bad; share <= 0.5 {
		mostly = "most often "
	} else if share < 1 {
		mostly = "mostly "
	}
	if c.Text = "Nothing went wrong between this computer and the relay."; bad > 0 {
		c.Text = fmt.Sprintf("It was bad for %s, %sbecause %s.", length(bad), mostly, main.words())
	}
	c.Moments = slices.Clone(c.Moments)
	for i := range c.Moments {
		c.Moments[i].Text = c.Moments[i].describe()
	}
	return c
}

func (m Moment) describe() string {
	var symptoms []string
	if m.WorstDelaySeconds >= lateDelay {
		symptoms = append(symptoms, "was up to "+delay(m.WorstDelaySeconds)+" late")
	}
	if m.WorstLoss >= 1 {
		symptoms = []string{"dropped out"}
	} else if m.WorstLoss >= heavyLoss {
		symptoms = append(symptoms, "lost up to "+percent(m.WorstLoss))
	}
	subject := cmp.Or(map[string]string{"send": "What you sent", "receive": "What you received"}[m.Direction], "The call")
	return fmt.Sprintf("%s %s%s, because %s.", subject, strings.Join(symptoms, " and "), on(m.Link), m.Cause.words())
}

func on(link string) string {
	if link == "" {
		return ""
	}
	return " on " + link
}

func (e Event) describe() string {
	switch e.Kind {
	case Started:
		return "The tunnel started."
	case Stopped:
		return "The tunnel stopped."
	case Connected:
		if e.Client != "" {
			return e.Client + " connected."
		}
		return "Connected to the relay" + on(e.Link) + "."
	case Disconnected:
		return e.Client + " disconnected."
	case RelayDown:
		return "The relay stopped answering."
	case LinkUp:
		return "The link " + e.Link + " became usable."
	case LinkDown:
		return "The link " + e.Link + " was lost."
	case CapReached:
		return "The link " + e.Link + " was at its data cap, so it carried " + strings.Replace(e.Detail, "calls", "only calls", 1) + "."
	case Moved:
		return strings.TrimRight(fmt.Sprintf("Moved from %s to %s: %s", e.From, e.Link, e.Detail), ":. ") + "."
	case Portal:
		return "A captive portal was in the way" + on(e.Link) + "."
	case Paused:
		return "Paused: traffic went out directly."
	case Resumed:
		return "The pause ended."
	case WentDirect:
		return "The relay was down, so traffic went out directly."
	case Returned:
		return "New connections went through the tunnel again."
	case SpeedTest:
		return "Speed test: " + e.Detail
	}
	return strings.TrimSpace(string(e.Kind) + " " + e.Detail) // from a later release
}

func delay(seconds float64) string {
	if seconds < 0.9995 {
		return fmt.Sprintf("%.0f ms", seconds*1000)
	}
	return fmt.Sprintf("%.1f s", seconds)
}

func percent(share float64) string {
	if share > 0 && share < 0.0995 {
		return fmt.Sprintf("%.1f%%", 100*share)
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

func length(seconds float64) string {
	switch d := duration(seconds).Round(time.Minute); {
	case seconds < 120:
		return fmt.Sprintf("%.0f s", seconds)
	case d < time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	default:
		return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
	}
}
