package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"sprouttunnel/config"
)

// A fake stands for both the tunnel and systemd.
type fake struct {
	mu      sync.Mutex
	stuck   bool
	refusal error
	loaded  []*config.Config
	states  []string
}

func (f *fake) Reload(_ context.Context, c *config.Config) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.refusal == nil {
		f.loaded = append(f.loaded, c)
	}
	return f.refusal
}

func (*fake) PrepareExit() {}

func (f *fake) Alive(ctx context.Context) error {
	if !f.stuck {
		return nil
	}
	<-ctx.Done()
	return ctx.Err()
}

func (f *fake) notify(state string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.states = append(f.states, state)
}

// superviseFor runs a supervisor in virtual time, with one SIGHUP waiting if hangup is set.
func superviseFor(t *testing.T, f *fake, source Source, hangup bool) zap.AtomicLevel {
	level := zap.NewAtomicLevel()
	synctest.Test(t, func(t *testing.T) {
		hangups := make(chan os.Signal, 1)
		s := &supervisor{source: source, hangups: hangups, watchdog: 30 * time.Second, notify: f.notify, level: level, log: zap.NewNop()}
		if hangup {
			hangups <- syscall.SIGHUP
			s.watchdog = 0
		}
		ctx, cancel := context.WithTimeout(t.Context(), 25*time.Second)
		defer cancel()
		s.supervise(ctx, f)
	})
	return level
}

func TestWatchdogIsFedOnlyByALiveTunnel(t *testing.T) {
	for stuck, want := range map[bool][]string{
		false: {"READY=1", "WATCHDOG=1", "WATCHDOG=1", "STOPPING=1"},
		true:  {"READY=1", "STOPPING=1"},
	} {
		f := &fake{stuck: stuck}
		if superviseFor(t, f, Source{}, false); !slices.Equal(f.states, want) {
			t.Errorf("stuck %t: got %q", stuck, f.states)
		}
	}
}

func clientFile(t *testing.T, settings string) string {
	path := filepath.Join(t.TempDir(), "client.toml")
	text := fmt.Sprintf("%s\nrole = 'client'\nprivate_key = %q\naddresses = ['192.0.2.2/24']\n[client]\nrelay_key = %q\nendpoints = ['relay']\n",
		settings, config.GenerateKey().Reveal(), config.GenerateKey().Public())
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestReloadKeepsTheFlagsAndAppliesTheLogLevel(t *testing.T) {
	f := &fake{}
	level := superviseFor(t, f, Source{Path: clientFile(t, "log_level = 'debug'"), Controller: "copa"}, true)
	if len(f.loaded) != 1 || f.loaded[0].Client.Controller != "copa" || level.Level() != zap.DebugLevel {
		t.Errorf("loaded %v at level %v", f.loaded, level)
	}
	if f.states[1] != "STATUS=" {
		t.Errorf("got %q", f.states)
	}
}

func TestFailedReloadChangesNothing(t *testing.T) {
	for settings, f := range map[string]*fake{"typo = 1": {}, "remy_table = 'absent'": {}, "": {refusal: errors.New("no")}} {
		level := superviseFor(t, f, Source{Path: clientFile(t, "log_level = 'debug'\n"+settings)}, true)
		if len(f.loaded) != 0 || level.Level() != zap.InfoLevel || !strings.HasPrefix(f.states[1], "STATUS=The last reload failed") {
			t.Errorf("%q: loaded %v at level %v, and sent %q", settings, f.loaded, level, f.states)
		}
	}
}

func TestARelayStartsWithoutAPeerThatCanNeverConnect(t *testing.T) {
	path := filepath.Join(t.TempDir(), "relay.toml")
	text := fmt.Sprintf(`role = "relay"
private_key = %q
addresses = ["192.0.2.1/24"]
peers.bad = {public_key = %q, addresses = ["192.0.2.2"]}
peers.good = {public_key = %q, addresses = ["192.0.2.3"]}
`, config.GenerateKey().Reveal(), config.PublicKey{1}, config.GenerateKey().Public())
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	c, leftOut, err := Source{Path: path}.loadUsable()
	if err != nil {
		t.Fatal(err)
	}
	if peers := c.Relay.Peers; len(peers) != 1 || peers[0].Name != "good" || len(leftOut) != 1 {
		t.Errorf("starts with %v, leaving out %v", peers, leftOut)
	}
}

func TestWhoeverAsksForAReloadLearnsItsOutcome(t *testing.T) {
	t.Setenv("RUNTIME_DIRECTORY", t.TempDir()+":/added/by/a/drop-in")
	source := Source{Path: clientFile(t, "")}
	for _, refusal := range []error{errors.New("restart instead"), nil} {
		err := awaitVerdict(func() error {
			superviseFor(t, &fake{refusal: refusal}, source, true)
			return nil
		})
		if fmt.Sprint(err) != fmt.Sprint(refusal) {
			t.Errorf("got %v, want %v", err, refusal)
		}
	}
	synctest.Test(t, func(t *testing.T) {
		if awaitVerdict(func() error { return nil }) == nil {
			t.Error("an earlier success stood in for a daemon that did not answer")
		}
	})
}

func TestJournalLinesCarryAPriorityAndNoTime(t *testing.T) {
	out, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer out.Close()
	var stat syscall.Stat_t
	if err := syscall.Stat(out.Name(), &stat); err != nil {
		t.Fatal(err)
	}
	t.Setenv("JOURNAL_STREAM", fmt.Sprintf("%d:%d", stat.Dev, stat.Ino))
	newLogger(out, zap.NewAtomicLevel()).Warn("down", zap.Any("key", config.GenerateKey()), zap.Error(errors.New("a\nb")))
	got, _ := os.ReadFile(out.Name())
	if want := `<4>warn down {"key": "(hidden)", "error": "a\nb"}` + "\n"; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
