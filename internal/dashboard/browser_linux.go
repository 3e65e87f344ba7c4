package dashboard

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// Announce prints the page's address, and opens it in the user's browser if open is set and there is one.
func (s *Server) Announce(out, notes io.Writer, open bool) {
	fmt.Fprintln(out, s.URL())
	// Without a desktop, xdg-open would start a text browser, which cannot show the page.
	hasDesktop := os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY")+os.Getenv("BROWSER") != ""
	if open && hasDesktop && os.Geteuid() != 0 && s.openBrowser() == nil {
		fmt.Fprintln(notes, "The dashboard is opening in your browser. Ctrl-C ends it.")
		return
	}
	fmt.Fprintln(notes, "Open that address in a browser. Ctrl-C ends the dashboard.")
	if os.Getenv("SSH_CONNECTION") != "" {
		fmt.Fprintf(notes, "From your own machine, first run: ssh -N -L %[1]s:127.0.0.1:%[1]s THIS-HOST\n", s.port)
	}
}

func (s *Server) openBrowser() error {
	program := "xdg-open"
	if _, err := exec.LookPath(program); err != nil {
		program, _, _ = strings.Cut(os.Getenv("BROWSER"), ":")
	}
	cmd := exec.Command(program, s.urlWith(s.ticket))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // Ctrl-C must not close a browser that this started.
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() { _ = cmd.Wait() }()
	return nil
}
