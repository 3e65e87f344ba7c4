package tunnel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"sprouttunnel/config"
	"sprouttunnel/internal/api"
	"sprouttunnel/internal/doctor"
	"sprouttunnel/internal/history"
	"sprouttunnel/internal/program"
	"sprouttunnel/internal/session"
	"sprouttunnel/internal/speedtest"
)

// endpoints returns all that the local API serves.
func (t *Tunnel) endpoints() *api.Mux {
	mux := api.NewMux(t.snapshot)
	api.ConfigPaths.Handle(mux, func(context.Context, api.None) ([]string, error) { return api.Spellings(t.config.Load().Path), nil })
	api.Tune.Handle(mux, t.tune)
	history.Query.Handle(mux, t.history.Report)
	api.Reload.Handle(mux, t.reloadIfOwn)
	speedtest.Serve(mux, t.config.Load, t.snapshot, t.history.AddSpeedTest)
	doctor.Serve(mux, t.config.Load)
	var programs *program.Registry
	if cl, ok := t.role.(*client); ok {
		programs = cl.programs
		mux.HandlePause(func(ctx context.Context, length time.Duration) (bool, error) {
			return cl.pauseForCaller(ctx, length, t.config.Load().Client.KillSwitch)
		})
	}
	program.Serve(mux, programs, t.config.Load)
	return mux
}

func (t *Tunnel) reloadIfOwn(ctx context.Context, r api.ReloadRequest) (api.ReloadAnswer, error) {
	named, _ := os.Stat(r.File) // A missing file is the same as no other.
	if own, _ := os.Stat(t.config.Load().Path); !os.SameFile(named, own) {
		return api.ReloadAnswer{OtherFile: true}, nil
	}
	if t.reloadFile == nil {
		return api.ReloadAnswer{}, errors.New("the program that runs this tunnel takes no request to reload")
	}
	return api.ReloadAnswer{}, t.reloadFile(ctx)
}

// tune starts from the settings in force and not from the file, so a member
// cannot apply an edit that root has yet to finish.
func (t *Tunnel) tune(ctx context.Context, change api.Tuning) (inForce api.Tuning, err error) {
	err = t.reloadWith(ctx, func(old *config.Config) (*config.Config, error) {
		if old.Client == nil {
			return nil, errors.New("this is a relay: each client chooses its own profile and multipath mode")
		}
		c, err := old.WithTuning("", change.Profile)
		if err != nil {
			return nil, err
		}
		if change.Multipath != "" {
			if !slices.Contains(session.ModeNames, change.Multipath) {
				return nil, fmt.Errorf("%q is no multipath mode: choose from %s", change.Multipath, strings.Join(session.ModeNames, ", "))
			}
			c.Client.Multipath = change.Multipath // WithTuning has copied it.
		}
		inForce = api.Tuning{Profile: c.Client.Profile, Multipath: c.Client.Multipath}
		return c, nil
	})
	return inForce, err
}
