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

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// maxListening bounds the rules made for servers on ephemeral ports.
const maxListening = 32

// maxUDPServers keeps the list of reserved ports within one netlink attribute.
const maxUDPServers = 1024

func readServerPorts() hostplan.ServerPorts {
	ephemeral := nft.PortRange{First: 32768, Last: 60999} // The kernel's default stays if the setting is hidden.
	_, _ = fmt.Sscan(netmon.Sysctl("net/ipv4/ip_local_port_range"), &ephemeral.First, &ephemeral.Last)
	ports := hostplan.ServerPorts{Fixed: []nft.PortRange{{Last: ephemeral.First - 1}}}
	if ephemeral.Last < math.MaxUint16 {
		ports.Fixed = append(ports.Fixed, nft.PortRange{First: ephemeral.Last + 1, Last: math.MaxUint16})
	}
	for _, name := range []string{"/proc/thread-self/net/tcp", "/proc/thread-self/net/tcp6"} {
		file, err := os.Open(name)
		if err != nil {
			continue
		}
		for _, p := range parseListeners(file) {
			if p >= ephemeral.First && p <= ephemeral.Last && len(ports.Listening) < maxListening && !slices.Contains(ports.Listening, nft.Port(p)) {
				ports.Listening = append(ports.Listening, nft.Port(p))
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
