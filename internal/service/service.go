// Package service runs a tunnel as a daemon: its log, its signals, and systemd's
// readiness and watchdog messages.
//
// SIGTERM and SIGINT stop the tunnel, SIGHUP reloads its file, and SIGQUIT ends
// the process for a restart. Run takes over those signals, so a process calls it once.
package service

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"sprouttunnel/config"
	"sprouttunnel/internal/hostnet"
	"sprouttunnel/tunnel"
)

// A ConfigError is a fault in the file or the flags, which a restart cannot mend.
type ConfigError struct{ error }

// Unwrap returns the fault.
func (e ConfigError) Unwrap() error { return e.error }

// running is what the supervisor needs of a tunnel.
type running interface {
	Reload(context.Context, *config.Config) error
	Alive(context.Context) error
	PrepareExit()
}

// Run carries traffic until a signal ends it or the tunnel fails.
func Run(ctx context.Context, source Source, release string) error {
	// Signals stay caught to the end, so that a second one cannot cut the clean-up short.
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	quits := make(chan os.Signal, 1)
	signal.Notify(quits, syscall.SIGQUIT)
	defer signal.Stop(quits)
	signal.Ignore(syscall.SIGPIPE) // or losing the log's reader would skip the clean-up

	c, leftOut, err := source.loadUsable()
	if err != nil {
		return ConfigError{err}
	}
	s := &supervisor{source: source, hangups: hangups, quits: quits, requests: make(chan chan error), level: zap.NewAtomicLevel(), notify: notifySystemd}
	s.log = newLogger(os.Stderr, s.level)
	s.adopt(c)
	for _, err := range leftOut {
		s.log.Warn("starting without a peer", zap.Error(err))
	}
	if c.Role == config.RoleRelay && (source.Controller != "" || source.Profile != "") {
		s.log.Warn("--controller and --profile have no effect on a relay: each client chooses for both directions")
	}
	if s.watchdog, err = daemon.SdWatchdogEnabled(false); err != nil {
		s.log.Warn("cannot read systemd's watchdog setting", zap.Error(err))
	}

	ready := make(chan running, 1)
	supervised := make(chan struct{})
	superviseCtx, endSupervision := context.WithCancel(ctx)
	go func() {
		defer close(supervised)
		select {
		case t := <-ready:
			s.supervise(superviseCtx, t)
		case <-superviseCtx.Done():
		}
	}()
	err = tunnel.Run(ctx, c, tunnel.Options{Logger: s.log, Release: release, Reload: s.requestReload, Ready: func(t *tunnel.Tunnel) { ready <- t }})
	endSupervision()
	<-supervised
	return err
}

func notifySystemd(state string) {
	_, _ = daemon.SdNotify(false, state) // systemd acts on a message that it misses
}

// A supervisor answers for a running tunnel. One goroutine does all of its work,
// so a reload that hangs also starves the watchdog.
type supervisor struct {
	source         Source
	hangups, quits <-chan os.Signal
	// requests ask for a reload, and take its outcome.
	requests chan chan error
	// watchdog is how long systemd waits for a sign of life, or zero.
	watchdog time.Duration
	notify   func(state string)
	level    zap.AtomicLevel
	log      *zap.Logger
}

func (s *supervisor) supervise(ctx context.Context, t running) {
	s.notify(daemon.SdNotifyReady)
	defer s.notify(daemon.SdNotifyStopping)
	probes := time.Tick(s.watchdog / 3) // nil without a watchdog; a third lets one probe fail
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.hangups:
			_ = s.reload(ctx, t) // The log and systemd have the outcome.
		case outcome := <-s.requests:
			outcome <- s.reload(ctx, t)
		case <-s.quits:
			// Without its NAT, a relay's kernel takes its clients' segments for its
			// own and resets them. The next start takes over, as after a crash.
			s.log.Info("leaving the host set up for a restart")
			t.PrepareExit()
			os.Exit(0)
		case <-probes:
			s.probe(ctx, t)
		}
	}
}

// requestReload returns once supervise has reloaded.
func (s *supervisor) requestReload(ctx context.Context) error {
	outcome := make(chan error, 1)
	select {
	case s.requests <- outcome:
		return <-outcome
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *supervisor) reload(ctx context.Context, t running) error {
	c, err := s.source.Load()
	if err == nil {
		err = t.Reload(ctx, c)
	}
	text := ""
	if err == nil {
		s.adopt(c)
	} else {
		s.log.Error("reload failed, so nothing changed", zap.Error(err))
		text, _, _ = strings.Cut("The last reload failed: "+err.Error(), "\n")
	}
	s.notify("STATUS=" + text)
	if err := leaveVerdict(err); err != nil {
		s.log.Warn("cannot tell systemctl how the reload went", zap.Error(err))
	}
	return err
}

// adopt applies the settings that are the service's own.
func (s *supervisor) adopt(c *config.Config) {
	_ = s.level.UnmarshalText([]byte(c.LogLevel)) // config allows only zap's names
	for _, warning := range Exposures(c) {
		s.log.Warn(warning)
	}
	if advice := hostnet.SplitDNSAdvice(c); advice.What != "" {
		s.log.Warn(advice.What, zap.String("fix", advice.Fix))
	}
}

func (s *supervisor) probe(ctx context.Context, t running) {
	probeCtx, cancel := context.WithTimeout(ctx, s.watchdog/3)
	defer cancel()
	if err := t.Alive(probeCtx); err == nil {
		s.notify(daemon.SdNotifyWatchdog)
	} else if ctx.Err() == nil {
		s.log.Error("the tunnel does not answer, and systemd will restart it if this lasts", zap.Error(err))
	}
}
