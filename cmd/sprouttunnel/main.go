// Sprouttunnel is a VPN that keeps calls prompt on a busy cellular link.
package main

import (
	"errors"
	"fmt"
	"os"

	"sprouttunnel/internal/service"
)

// exitConfig is EX_CONFIG of sysexits.h. The systemd unit does not restart after it.
const exitConfig = 78

func main() {
	err := newRootCommand().Execute()
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "sprouttunnel:", err)
	if _, ok := errors.AsType[service.ConfigError](err); ok {
		os.Exit(exitConfig)
	}
	if failed, ok := errors.AsType[commandError](err); ok {
		os.Exit(failed.status())
	}
	os.Exit(1)
}
