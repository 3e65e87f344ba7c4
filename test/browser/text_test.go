package browser

import (
	"context"
	"errors"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"

	"sprouttunnel/internal/api"
	"sprouttunnel/internal/doctor"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/speedtest"
	"sprouttunnel/internal/status"
)

const markup = `"><img/src=x><u>a&amp;b`

// A scripted daemon can say what a real one would take long to, and put markup in every name.
func TestNamesStayText(t *testing.T) {
	dir := begin(t)
	var isRelay atomic.Bool
	mux := api.NewMux(func() status.Snapshot {
		s := status.Snapshot{
			Role: status.RoleClient, Portals: []status.Portal{{Link: markup, SignIn: "javascript:" + markup}},
			DataPlans: []status.DataPlan{{Name: markup, UsedBytes: 17e9, CapBytes: 20e9, State: status.PlanNear, AtCap: "calls", ResetsAt: time.Now()}},
			Peers: []status.Peer{{
				Name: markup, State: status.StateConnecting, Paths: []status.Path{{Name: markup, State: "silent", Metered: true}},
				Conversations: []status.Conversation{{Remote: markup}},
			}},
		}
		if isRelay.Load() {
			s.Role = status.RoleRelay
		}
		return s
	})
	history.Query.Handle(mux, func(_ context.Context, r history.Request) (history.Report, error) {
		at := time.Now().Add(-time.Minute)
		return history.Report{
			Enabled: true, Since: r.Since, Until: time.Now(), StepSeconds: 1, Links: []history.Series{{Name: markup}}, Clients: []history.Series{},
			Events: []history.Event{{Time: at, Text: markup}}, Calls: []history.Call{{Start: at, Seconds: 30, Verdict: "bad", Text: markup}},
		}, nil
	})
	doctor.Findings.Handle(mux, func(context.Context, api.None) ([]doctor.Finding, error) {
		return []doctor.Finding{{Check: "links", Level: "FAIL", What: markup, Fix: "run `" + markup + "`"}}, nil
	})
	api.Tune.Handle(mux, func(context.Context, api.Tuning) (api.Tuning, error) { return api.Tuning{}, errors.New("no " + markup) })
	speedtest.Run.Handle(mux, func(_ context.Context, _ speedtest.Request, send func(speedtest.Update) error) error {
		return send(speedtest.Update{Done: 1, Result: &speedtest.Result{
			Link: markup, Summary: "Beside a download, a call lags 1.9 s without the tunnel and 70 ms with it.", UsedBytes: 41e6, Seconds: 27,
			Direct: speedtest.Figures{Download: &speedtest.Transfer{BitsPerSecond: 9e6, CallDelaySeconds: 1.9, DelayStillRising: true}},
			Tunnel: speedtest.Figures{Download: &speedtest.Transfer{BitsPerSecond: 8e6, CallDelaySeconds: 0.07}},
		}})
	})
	daemon, err := api.Listen(filepath.Join(dir, "sprout0.sock"), mux)
	must(t, err)
	defer daemon.Close()

	p, text := open(t, dir, "dashboard"), regexp.QuoteMeta(markup)
	const noMarkup = `!document.querySelector("u, a, img:not(h1 img)")`
	p.shows("notices", "portal is in the way on "+text, "javascript:"+text, "near its cap. 3.0 GB is left")
	p.shows("data", "17.0 GB of 20.0 GB")
	p.press("#profile", "t")
	p.shows("notices", "did not work. No "+text)
	p.press("#speedtest", kb.Enter)
	p.shows("test", "a call lags 1.9 s without", "Download 9.0 Mbit/s 8.0 Mbit/s", "Beside the download over 1.9 s 70 ms")
	for _, id := range []string{"links", "flows", "data", "used", "calls", "events", "findings", "test"} {
		p.shows(id, text)
	}
	p.holds(noMarkup)
	p.look("trouble", 1200, "dark")
	p.look("trouble", 320, "light")
	isRelay.Store(true)
	p.shows("clients", text)
	p.holds(noMarkup)
}
