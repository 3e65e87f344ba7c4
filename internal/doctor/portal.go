package doctor

import (
	"context"
	"fmt"
	"time"

	"sprouttunnel/internal/hostnet"
	"sprouttunnel/internal/inet"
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

// blamePortal is for a relay that cannot be found or heard. It returns otherwise if there is no portal.
func (e *exam) blamePortal(ctx context.Context, otherwise []finding) []finding {
	fix := status.PortalFix
	if e.daemon == nil || e.paused() {
		fix = "sign in with a browser; any http:// page should lead there"
	}
	if e.daemon != nil && len(e.daemon.Portals) > 0 {
		return fail(e.daemon.Portals[0].String(), fix)
	}
	host, _ := hostnet.Look(e.config.Interface, inet.Strangers...) // The routes check reports a failure to look.
	for _, link := range host.Links(hostnet.OptionsOf(e.config).Links, inet.Strangers...) {
		if signIn, found := portal.Detect(ctx, link, host.Resolvers(e.config.Addresses, link)); found {
			return fail(status.Portal{Link: link.Name, SignIn: signIn}.String(), fix)
		}
	}
	return otherwise
}
