package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"sprouttunnel/internal/speedtest"
)

var release = flag.Bool("release", false, "add what is new to the lists in testdata/released")

// keepsReleased fails for each line of a list in testdata/released that is not among today's.
func keepsReleased(t *testing.T, list string, today []string) {
	t.Helper()
	path := filepath.Join("testdata", "released", list)
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	released := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	for _, line := range released {
		if !slices.Contains(today, line) {
			t.Errorf("%s: released, and now gone or changed: %s", path, line)
		}
	}
	if *release {
		all := slices.Concat(released, today)
		slices.Sort(all)
		if err := os.WriteFile(path, []byte(strings.Join(slices.Compact(all), "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func TestReleasedCommandsAndFlags(t *testing.T) {
	keepsReleased(t, "commands.txt", commandsAndFlags(newRootCommand()))
}

func commandsAndFlags(cmd *cobra.Command) []string {
	lines := []string{cmd.CommandPath()}
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		value := ""
		if f.NoOptDefVal == "" {
			value = " VALUE"
		}
		lines = append(lines, cmd.CommandPath()+" --"+f.Name+value)
		if f.Shorthand != "" {
			lines = append(lines, cmd.CommandPath()+" -"+f.Shorthand+value)
		}
	})
	for _, child := range cmd.Commands() {
		lines = append(lines, commandsAndFlags(child)...)
	}
	return lines
}

// The JSON of status and demo needs a network, and is tested beside their code.
func TestReleasedJSONFields(t *testing.T) {
	const everyLoad = " 4,2 -t 2s --warmup 0s --load call,download,upload,web,cross,cross-up --json --series"
	var fields []string
	for name, line := range map[string]string{
		"peer list": "peer list --json --config ../../config/testdata/v1/relay-full.toml",
		"sim":       "sim" + everyLoad,
		"compare":   "compare" + everyLoad + " --controller sprout:latency --reference cubic --html=",
	} {
		var out bytes.Buffer
		cmd := newRootCommand()
		cmd.SetArgs(strings.Fields(line))
		cmd.SetOut(&out)
		cmd.SetErr(io.Discard)
		if err := cmd.Execute(); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		var document any
		if err := json.Unmarshal(out.Bytes(), &document); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		fields = append(fields, jsonFields(name+" ", document)...)
	}
	transfer := &speedtest.Transfer{}
	figures := speedtest.Figures{IdleDelaySeconds: 1, Download: transfer, Upload: transfer, Failure: "any"}
	var result any
	if text, err := json.Marshal(speedtest.Result{Direct: figures, Tunnel: figures}); err != nil || json.Unmarshal(text, &result) != nil {
		t.Fatal("a speed test's result is not JSON:", err)
	}
	keepsReleased(t, "json.txt", append(fields, jsonFields("speedtest ", result)...))
}

// jsonFields lists the path and type of each value, such as ".peers[].name string".
func jsonFields(path string, value any) (fields []string) {
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			fields = append(fields, jsonFields(path+"."+name, member)...)
		}
	case []any:
		for _, item := range value {
			fields = append(fields, jsonFields(path+"[]", item)...)
		}
	case nil: // a figure that this run did not produce
	default:
		fields = append(fields, fmt.Sprintf("%s %T", path, value))
	}
	return fields
}
