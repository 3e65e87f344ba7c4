package hostnet

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
)

// maxListening bounds the rules made for servers on ephemeral ports.
const maxListening = 32

// maxUDPServers keeps the list of reserved ports within one netlink attribute.
const maxUDPServers = 1024

// serverPorts tells a server's local port from that of an outbound connection.
type serverPorts struct {
	// fixed is everything outside the kernel's range of ephemeral ports.
	fixed []portRange
	// listening are the ephemeral TCP ports that had a server when we started.
	listening []portRange
}

func readServerPorts() serverPorts {
	ephemeral := portRange{32768, 60999} // The kernel's default stays if the setting is hidden.
	_, _ = fmt.Sscan(readSysctl("net/ipv4/ip_local_port_range"), &ephemeral.first, &ephemeral.last)
	ports := serverPorts{fixed: []portRange{{0, ephemeral.first - 1}}}
	if ephemeral.last < math.MaxUint16 {
		ports.fixed = append(ports.fixed, portRange{ephemeral.last + 1, math.MaxUint16})
	}
	for _, name := range []string{"/proc/thread-self/net/tcp", "/proc/thread-self/net/tcp6"} {
		file, err := os.Open(name)
		if err != nil {
			continue
		}
		for _, p := range parseListeners(file) {
			if p >= ephemeral.first && p <= ephemeral.last && len(ports.listening) < maxListening && !slices.Contains(ports.listening, port(p)) {
				ports.listening = append(ports.listening, port(p))
			}
		}
		_ = file.Close()
	}
	return ports
}

// readUDPServers returns the ports of the host's unconnected UDP sockets.
func readUDPServers() (ports []uint16) {
	const unconnected = "07"
	for _, name := range []string{"/proc/thread-self/net/udp", "/proc/thread-self/net/udp6"} {
		table, _ := os.ReadFile(name) // A kernel without IPv6 has none.
		for line := range strings.Lines(string(table)) {
			if p, ok := localPort(line, unconnected); ok && len(ports) < maxUDPServers {
				ports = append(ports, p)
			}
		}
	}
	return ports
}

// localPort reads a line of /proc/net/tcp or udp, if its socket is in that state.
func localPort(line, state string) (uint16, bool) {
	fields := strings.Fields(line)
	if len(fields) < 4 || fields[3] != state {
		return 0, false
	}
	_, hex, _ := strings.Cut(fields[1], ":")
	p, err := strconv.ParseUint(hex, 16, 16)
	return uint16(p), err == nil
}

// parseListeners reads the ports from /proc/net/tcp, which lists listeners first.
func parseListeners(table io.Reader) (ports []uint16) {
	const listen = "0A"
	lines := bufio.NewScanner(table)
	lines.Scan() // The heading.
	for lines.Scan() {
		p, ok := localPort(lines.Text(), listen)
		if !ok {
			break
		}
		ports = append(ports, p)
	}
	return ports
}
