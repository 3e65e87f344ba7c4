package e2e

import (
	"sync/atomic"
	"testing"
	"time"

	"sprouttunnel/internal/lab/testbed"
)

func TestACallLeavesALossyLinkAndSaysWhy(t *testing.T) {
	w := newWorld(t)
	w.addSpareLink(true, true)
	w.configure()
	w.connect()
	w.laptop.hasPaths("eth0 active, wlan0 standby")
	for _, direction := range []testbed.Direction{testbed.Down, testbed.Up} {
		w.stream(direction, testbed.Voice)
	}
	var seen atomic.Int64
	w.filter(testbed.Down, func(datagram) bool { return seen.Add(1)%3 != 0 })
	w.laptop.hasPaths("eth0 standby, wlan0 active")
	saysAll(t, w.laptop.sprouttunnel("status"), "last move", "to wlan0", "eth0 lost")
	w.laptop.logs("eth0 lost")
}

func TestThrottledUDPIsLeftForTCP(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	w.connect()
	const byteTime = time.Second / 32_000
	var paidUntil time.Time
	w.filter(testbed.Down, func(d datagram) bool {
		if time.Until(paidUntil) > 200*time.Millisecond {
			return false
		}
		paidUntil = time.Now().Add(max(time.Until(paidUntil), 0) + time.Duration(d.size)*byteTime)
		return true
	})
	download := w.transfer(w.route(server4), testbed.Down)
	w.laptop.hasPaths("eth0 standby, tcp active")
	saysAll(t, w.laptop.sprouttunnel("status"), "seems to throttle UDP")
	w.advances(download)
}
