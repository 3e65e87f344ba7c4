// Package e2e tests the real binary, on real kernel networking, in private
// namespaces. Each test builds a world of its own and runs beside the others.
// Tests wait on conditions and assert no speeds, so that they pass on a busy machine.
package e2e

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"sprouttunnel/internal/lab/testbed"
)

const (
	// waitTimeout bounds every wait. Only a failing test spends it.
	waitTimeout = time.Minute
	// parallelism is above the number of cores because the tests mostly wait.
	parallelism = "12"
	// repository is the way from here to the root of the source.
	repository = "../.."
)

// binary is the program under test. SPROUTTUNNEL_BINARY names one to use in
// place of a fresh build.
var binary = os.Getenv("SPROUTTUNNEL_BINARY")

// buildDir holds what the tests build, until they end.
var buildDir string

func TestMain(m *testing.M) {
	testbed.RunTests(func() int {
		status, err := run(m)
		if err != nil {
			fmt.Println(err)
		}
		return status
	})
}

func run(m *testing.M) (status int, err error) {
	if err := flag.Set("test.parallel", parallelism); err != nil { // The command line overrides it.
		return 1, err
	}
	if buildDir, err = os.MkdirTemp("", "sprouttunnel-e2e"); err != nil {
		return 1, err
	}
	defer os.RemoveAll(buildDir)
	if binary == "" {
		binary = filepath.Join(buildDir, "sprouttunnel")
		if err := build(repository, binary); err != nil {
			return 1, err
		}
	}
	return m.Run(), nil
}

// build compiles the program from the source tree at root.
func build(root, output string) error {
	command := exec.Command("go", "build", "-C", root, "-buildvcs=false", "-o", output, "./cmd/sprouttunnel")
	command.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", output, err, out)
	}
	return nil
}

// dependOnSource looks at every source file. The go command reuses a test's
// result until a file that the test looked at changes, and it does not know
// that these tests build the program.
var dependOnSource = sync.OnceValue(func() error {
	return filepath.WalkDir(repository, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != repository && entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return filepath.SkipDir
		}
		return nil // Opening each directory records its files' sizes and times.
	})
})

// labCommand runs the binary outside any world, for a command that builds its own.
func labCommand(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	must(t, dependOnSource())
	return exec.CommandContext(within(t, 2*waitTimeout), binary, args...)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// within returns a context that ends after limit, or with the test.
func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

// eventually waits for a condition, which what describes.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitTimeout); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v in vain: %s", waitTimeout, what)
		}
	}
}

func saysAll(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}
