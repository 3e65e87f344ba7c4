package program

import (
	"context"
	"errors"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/hostplan"
)

// Serve answers `sprouttunnel exec`. A relay has no Registry. Only root gets past
// the kill switch, since a shell that stayed outside would lift it for good.
func Serve(mux *api.Mux, r *Registry, settings func() *config.Config) {
	api.Exec.Handle(mux, func(ctx context.Context, request api.ExecRequest) (none api.None, err error) {
		treatment := hostplan.Direct
		switch {
		case r == nil:
			return none, errors.New("this is a relay: run the command on a client")
		case request.Background:
			treatment = hostplan.Background
		case api.FromRoot(ctx):
			treatment = hostplan.Exempt
		case settings().Client.KillSwitch:
			return none, errors.New("with the kill switch on, only root can run a command outside the tunnel: use sudo, or `exclude_routes`")
		}
		process, user := api.Caller(ctx)
		return none, r.Add(process, user, treatment)
	})
}
