// Package browser tests the dashboard in Chromium. It is a module of its own, so that
// the browser's libraries stay out of the product. Tests wait on conditions.
package browser

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"sprouttunnel/internal/lab/testbed"
)

const (
	// waitTimeout bounds every wait. Only a failing test spends it.
	waitTimeout = time.Minute
	repository  = "../.."
)

var (
	// binary is the program under test. SPROUTTUNNEL_BINARY names one to use in place of a fresh build.
	binary   = os.Getenv("SPROUTTUNNEL_BINARY")
	chromium = findChromium()

	screenshots = flag.String("screenshots", "", "save pictures of the page in this `directory`")
)

func findChromium() string {
	for _, name := range []string{"chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

func TestMain(m *testing.M) {
	testbed.RunTests(func() int {
		_ = flag.Set("test.parallel", "4") // The tests mostly wait. The command line overrides it.
		if binary != "" {
			return m.Run()
		}
		dir, err := os.MkdirTemp("", "sprouttunnel-browser")
		if err != nil {
			fmt.Println(err)
			return 1
		}
		defer os.RemoveAll(dir)
		binary = filepath.Join(dir, "sprouttunnel")
		build := exec.Command("go", "build", "-C", repository, "-buildvcs=false", "-o", binary, "./cmd/sprouttunnel")
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := build.CombinedOutput(); err != nil {
			fmt.Printf("building: %v\n%s", err, out)
			return 1
		}
		return m.Run()
	})
}

// dependOnSource opens each source directory, or the go command would reuse these tests' results after the program changed.
var dependOnSource = sync.OnceValue(func() error {
	return filepath.WalkDir(repository, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return filepath.SkipDir
		}
		return nil
	})
})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// begin makes a test parallel, and returns a directory for its daemon's socket.
func begin(t *testing.T) (runtimeDir string) {
	t.Helper()
	if chromium == "" && os.Getenv("CI") == "true" {
		t.Fatal("Chromium is not on PATH")
	} else if chromium == "" {
		t.Skip("Chromium is not on PATH")
	}
	t.Parallel()
	must(t, dependOnSource())
	dir, err := os.MkdirTemp("", "run") // t.TempDir can be too long for a socket's path.
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// A page is one run of the dashboard command, and a browser that shows it.
type page struct {
	t       *testing.T
	ctx     context.Context
	command *exec.Cmd
	address string
}

// open runs the program and shows the address that it prints. Any error in the page fails the test.
func open(t *testing.T, runtimeDir string, args ...string) *page {
	t.Helper()
	p := &page{t: t, command: exec.Command(binary, args...)}
	p.command.Env = []string{"RUNTIME_DIRECTORY=" + runtimeDir, "TMPDIR=" + runtimeDir, "PATH=" + os.Getenv("PATH")}
	out, err := p.command.StdoutPipe()
	must(t, err)
	var notes strings.Builder
	p.command.Stderr = &notes
	must(t, p.command.Start())
	t.Cleanup(func() { _ = p.end() })
	if p.address, err = bufio.NewReader(out).ReadString('\n'); err != nil {
		t.Fatalf("%v printed no address: %v\n%s", args, p.end(), &notes)
	}

	options := []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(chromium), chromedp.Headless, chromedp.DisableGPU, chromedp.NoFirstRun, chromedp.WindowSize(1200, 900),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // Chromium refuses to start as root without it.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true),
	}
	for _, name := range []string{"disable-quic", "disable-background-networking", "disable-component-update", "disable-sync", "disable-dev-shm-usage"} {
		options = append(options, chromedp.Flag(name, true))
	}
	allocator, stopBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(allocator)
	p.ctx = ctx
	var listening sync.WaitGroup
	t.Cleanup(func() { closeTab(); stopBrowser(); listening.Wait() })
	p.do()
	messages := chromedp.Console(ctx)
	listening.Go(func() {
		for message, err := range messages {
			// A test that ends the command leaves the page nothing to connect to.
			if text := fmt.Sprintf("%+v", message); err == nil && !strings.Contains(text, "net::ERR_") {
				t.Errorf("the console says: %s", text)
			}
		}
	})
	p.do(chromedp.Navigate(strings.TrimSpace(p.address)))
	return p
}

// end stops the command as Ctrl-C does.
func (p *page) end() error {
	_ = p.command.Process.Signal(syscall.SIGINT)
	return p.command.Wait()
}

func (p *page) do(actions ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	must(p.t, chromedp.Do(p.ctx, actions...))
}

func eval[T any](p *page, expression string) T {
	p.t.Helper()
	value, err := chromedp.Run(p.ctx, chromedp.Evaluate[T](expression))
	must(p.t, err)
	return value
}

func (p *page) eventually(what string, holds func() bool) {
	p.t.Helper()
	for deadline := time.Now().Add(waitTimeout); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.t.Fatalf("waited in vain: %s. The page says:\n%s", what, eval[string](p, "document.body.innerText"))
		}
	}
}

// holds waits for an expression to be true.
func (p *page) holds(expression string) {
	p.t.Helper()
	p.eventually(expression, func() bool { return eval[bool](p, "Boolean("+expression+")") })
}

// shows waits until the element with an id is visible, and has text that matches each pattern.
func (p *page) shows(id string, patterns ...string) {
	p.t.Helper()
	for _, pattern := range patterns {
		p.holds(fmt.Sprintf(`(e => e.checkVisibility() && new RegExp(%q).test(e.innerText.replace(/\s+/g, " ")))(document.getElementById(%q))`, pattern, id))
	}
}

// press tabs to an element, which proves that the keyboard reaches it, and types there.
func (p *page) press(selector, keys string) {
	p.t.Helper()
	for tabs := 0; !eval[bool](p, fmt.Sprintf("document.activeElement.matches(%q)", selector)); tabs++ {
		if tabs > 100 {
			p.t.Fatalf("the Tab key does not reach %s", selector)
		}
		p.do(chromedp.KeyEvent("\t"))
	}
	p.do(chromedp.KeyEvent(keys))
}

// look sets the window's width and the colour scheme, checks that nothing overflows, and returns the background's brightness.
func (p *page) look(name string, width int64, scheme string) (brightness int) {
	p.t.Helper()
	p.do(chromedp.EmulateViewport(width, 900))
	_, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	must(p.t, err)
	p.holds(fmt.Sprintf("innerWidth === %d && document.documentElement.scrollWidth <= innerWidth", width))
	p.holds(`[...document.querySelectorAll(".timeline svg")].every(s => s.width.baseVal.value === s.parentNode.clientWidth)`)
	if *screenshots != "" {
		picture, err := chromedp.Run(p.ctx, chromedp.FullScreenshot(100))
		must(p.t, err)
		must(p.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)), picture, 0o644))
	}
	return eval[int](p, `Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)[0])`)
}
