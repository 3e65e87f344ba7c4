package doctor

import (
	"context"
	"fmt"
	"time"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/portal"
	"sprouttunnel/internal/status"
)

// checkPause says nothing unless there is a pause.
func (e *exam) checkPause(context.Context) []finding {
	if !e.paused() {
		return nil
	}
	left := time.Duration(e.daemon.PausedSeconds) * time.Second
	return warn(fmt.Sprintf("for up to %v more, %s", left, status.PausedNotice), "sprouttunnel resume")
}

// checkOtherLinks reports the portals that the tunnel is getting around.
func (e *exam) checkOtherLinks(context.Context) (found []finding) {
	if e.daemon != nil && e.relayAnswers {
		for _, p := range e.daemon.Portals {
			found = append(found, finding{warning, p.String(), status.PortalFix})
		}
	}
	return found
}

// blamePortal is for a relay that cannot be found or heard. It returns otherwise if there is no portal.
func (e *exam) blamePortal(ctx context.Context, otherwise []finding) []finding {
	fix := status.PortalFix
	if e.daemon == nil || e.paused() {
		fix = "sign in with a browser; any http:// page should lead there"
	}
	if e.daemon != nil && len(e.daemon.Portals) > 0 {
		return fail(e.daemon.Portals[0].String(), fix)
	}
	if signIn, found := portal.Detect(ctx, "", hostnet.NetworkResolvers(e.config.Interface, e.config.Addresses)); found {
		return fail(status.Portal{SignIn: signIn}.String(), fix)
	}
	return otherwise
}
