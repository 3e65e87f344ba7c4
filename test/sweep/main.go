// Sweep lists the draws in which the tunnel is clearly worse than no tunnel.
// docs/figures.md describes the method.
package main

import (
	"flag"
	"fmt"
	"os"

	"sprouttunnel/internal/lab/sweep"
)

func main() {
	first := flag.Uint64("from", 0, "the first `seed`")
	draws := flag.Uint("draws", 200, "how many seeds to play")
	flag.Parse()
	harms, err := sweep.Run(*first, int(*draws))
	if err != nil {
		fmt.Fprintln(os.Stderr, "sweep:", err)
		os.Exit(1)
	}
	harmed := map[uint64]bool{}
	for _, h := range harms {
		fmt.Println(h)
		harmed[h.Seed] = true
	}
	fmt.Printf("harm in %d of %d draws\n", len(harmed), *draws)
}
