package dataplan

import (
	"net"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
)

// ethernetHeader is counted by the kernel, but never reaches the carrier.
const ethernetHeader = 14

// readDevices leaves out loopback and the tunnel's own interface.
func readDevices(tunnel string) (devices []device, err error) {
	links, err := netlink.LinkList()
	for _, link := range links {
		a := link.Attrs()
		if a.Statistics == nil || a.Name == tunnel || a.Flags&net.FlagLoopback != 0 {
			continue
		}
		bytes := a.Statistics.RxBytes + a.Statistics.TxBytes
		if a.EncapType == "ether" {
			bytes -= min(bytes, ethernetHeader*(a.Statistics.RxPackets+a.Statistics.TxPackets))
		}
		devices = append(devices, device{name: a.Name, index: a.Index, bytes: bytes})
	}
	return devices, err
}

// bootID is "" if the kernel does not tell.
func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}
