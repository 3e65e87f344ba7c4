package trace

import (
	"runtime"
	"slices"
	"strings"
	"testing"
)

func TestARefusedTraceCostsAboutAByteALine(t *testing.T) {
	const lines = 1_000_000
	file := strings.NewReader(strings.Repeat("1000\n", lines) + "999\n")
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := Read(file)
	runtime.ReadMemStats(&after)
	if taken := after.TotalAlloc - before.TotalAlloc; err == nil || taken > 2*lines {
		t.Errorf("it allocated %d bytes, and gave %v", taken, err)
	}
}

func TestPackedNumbersComeBackAcrossBlocks(t *testing.T) {
	var p packed
	var want, got []int64
	for i := range int64(packedBlock) {
		want = append(want, i<<(i%47))
		p.add(want[i])
	}
	for _, n := range p.all {
		got = append(got, n)
	}
	if !slices.Equal(got, want) || len(p.blocks) < 2 {
		t.Errorf("%d blocks give other numbers", len(p.blocks))
	}
}
