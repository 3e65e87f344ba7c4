package netmon

import (
	"strings"
	"testing"
)

func TestChooseLinks(t *testing.T) {
	// In want, a * marks the link that the host's routes choose.
	for name, c := range map[string]struct {
		uplinks, ways, exclude, want string
		off                          bool
	}{
		"one":                        {uplinks: "usb0", ways: "usb0", want: "usb0*"},
		"none":                       {want: "*"},
		"two":                        {uplinks: "usb0 wlan0", ways: "usb0", want: "usb0 wlan0"},
		"the relay's own network":    {uplinks: "usb0 wlan0", ways: "wlan0", want: "wlan0 usb0"},
		"five":                       {uplinks: "a b c d e", ways: "a", want: "a b c d"},
		"off":                        {uplinks: "usb0 wlan0", ways: "usb0", off: true, want: "usb0*"},
		"off and excluded":           {uplinks: "usb0 wlan0 eth0", ways: "usb0", off: true, exclude: "usb0", want: "wlan0"},
		"the spare excluded":         {uplinks: "usb0 wlan0", ways: "usb0", exclude: "wl*", want: "usb0"},
		"excluded in one family":     {uplinks: "usb0 wlan0", ways: "usb0 wlan0", exclude: "wl*", want: "usb0"},
		"all excluded":               {uplinks: "usb0 wlan0", ways: "usb0", exclude: "*"},
		"no carrier":                 {uplinks: "eth0:down wlan0", ways: "eth0", want: "wlan0"},
		"a route of the relay's own": {uplinks: "usb0 wlan0", ways: "br0", want: "br0*"},
		"VPNs behind":                {uplinks: "usb0 home:wireguard corp:tuntap", ways: "usb0", want: "usb0*"},
		"a VPN in front":             {uplinks: "tun0:tuntap usb0", ways: "tun0", want: "usb0"},
		"a tethering app":            {uplinks: "tun0:tuntap", ways: "tun0", want: "tun0*"},
		"emulated links":             {uplinks: "cell0:tuntap cell1:tuntap tailscale0:tuntap", ways: "cell0", want: "cell0 cell1"},
	} {
		var uplinks []defaultLink
		for i, field := range strings.Fields(c.uplinks) {
			name, kind, _ := strings.Cut(field, ":")
			uplinks = append(uplinks, defaultLink{Link: Link{Name: name, Index: i + 1, IPv4: "some"}, kind: kind, metric: i, up: kind != "down"})
		}
		o := LinkOptions{Max: 4, Exclude: strings.Fields(c.exclude)}
		if c.off {
			o.Max = 1
		}
		var got []string
		for _, u := range chooseLinks(uplinks, strings.Fields(c.ways), o) {
			if u.Index == 0 {
				u.Name += "*"
			}
			got = append(got, u.Name)
		}
		if got := strings.Join(got, " "); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
