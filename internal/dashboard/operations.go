package dashboard

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/doctor"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/speedtest"
	"sprouttunnel/internal/status"
)

// maxRequest is far above the few short fields of any request.
const maxRequest = 4 << 10

// An operation asks the daemon, and passes on each of its answers.
type operation[Request, Item any] func(ctx context.Context, daemon api.Client, request Request, send func(Item)) error

// A line is one answer to the page. A failure is the last.
type line struct {
	Item  any    `json:"item,omitempty"`
	Error string `json:"error,omitempty"`
	// Stopped says that the failure is that no daemon runs.
	Stopped bool `json:"stopped,omitempty"`
}

// addOperations lists all that the page can ask of the daemon.
func addOperations(routes *http.ServeMux, find Finder, demo bool) {
	for name, handler := range map[string]http.Handler{
		"status": serve(find, once(func(ctx context.Context, daemon api.Client, _ api.None) (status.Snapshot, error) {
			return daemon.Status(ctx)
		})),
		"pause": serve(find, once(func(ctx context.Context, daemon api.Client, _ api.None) (bool, error) {
			return daemon.Pause(ctx, status.DefaultPause)
		})),
		"resume": serve(find, once(func(ctx context.Context, daemon api.Client, _ api.None) (bool, error) {
			return daemon.Pause(ctx, 0)
		})),
		"setup": serve(find, once(func(context.Context, api.Client, api.None) (map[string]any, error) {
			return map[string]any{"profile": congestion.Profiles, "multipath": session.ModeNames, "demo": demo}, nil
		})),
		"history":   serve(find, once(history.Query.Call)),
		"tune":      serve(find, once(api.Tune.Call)),
		"doctor":    serve(find, once(doctor.Findings.Call)),
		"speedtest": serve(find, speedtest.Run.Call),
	} {
		routes.Handle("POST /api/"+name, handler)
	}
}

func once[Request, Item any](call func(context.Context, api.Client, Request) (Item, error)) operation[Request, Item] {
	return func(ctx context.Context, daemon api.Client, request Request, send func(Item)) error {
		item, err := call(ctx, daemon, request)
		if err == nil {
			send(item)
		}
		return err
	}
}

// serve answers with lines of JSON. A page that closes cancels the operation.
func serve[Request, Item any](find Finder, run operation[Request, Item]) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request Request
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&request); err != nil {
			http.Error(w, "The request is not the JSON that this operation takes: "+err.Error(), http.StatusBadRequest)
			return
		}
		w.Header().Set("Content-Type", "application/x-ndjson")
		send := func(l line) {
			_ = json.NewEncoder(w).Encode(l) // If the page has gone, the context ends.
			_ = http.NewResponseController(w).Flush()
		}
		daemon, err := find()
		if err == nil {
			err = run(r.Context(), daemon, request, func(item Item) { send(line{Item: item}) })
		}
		if err != nil {
			send(line{Error: err.Error(), Stopped: errors.Is(err, api.ErrNotRunning)})
		}
	})
}
