package testbed

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// pingInterval is how soon Ping tries again, and so how late it can notice a path.
const pingInterval = 50 * time.Millisecond

// Ping sends echo requests with size bytes of payload until one comes back
// unchanged or the context ends.
func (h *Host) Ping(ctx context.Context, to netip.Addr, size int) error {
	network, request, reply := "ip4:1", icmp.Type(ipv4.ICMPTypeEcho), icmp.Type(ipv4.ICMPTypeEchoReply)
	if to.Is6() {
		network, request, reply = "ip6:58", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	var conn *net.IPConn
	if err := h.Do(func() (err error) {
		conn, err = net.ListenIP(network, nil)
		return err
	}); err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()

	payload := make([]byte, size)
	for i := range payload {
		payload[i] = byte(rand.Uint32())
	}
	id := rand.IntN(1 << 16) // NAT then sees each Ping as a new flow.
	packet, err := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: id, Data: payload}}).Marshal(nil)
	if err != nil {
		return err
	}
	var sendErr error
	for ctx.Err() == nil {
		_, sendErr = conn.WriteToIP(packet, &net.IPAddr{IP: to.AsSlice(), Zone: to.Zone()})
		if awaitEcho(conn, reply, payload) {
			return nil
		}
	}
	if sendErr != nil {
		return fmt.Errorf("%s cannot ping %s: %w", h.Name, to, sendErr)
	}
	return fmt.Errorf("%s has no reply from %s: %w", h.Name, to, context.Cause(ctx))
}

func awaitEcho(conn *net.IPConn, reply icmp.Type, payload []byte) bool {
	_ = conn.SetReadDeadline(time.Now().Add(pingInterval)) // It fails only when closed, as the read then does.
	buf := make([]byte, len(payload)+128)
	for {
		n, _, err := conn.ReadFromIP(buf)
		if err != nil {
			return false
		}
		message, err := icmp.ParseMessage(reply.Protocol(), buf[:n])
		if err != nil || message.Type != reply {
			continue
		}
		if echo, ok := message.Body.(*icmp.Echo); ok && bytes.Equal(echo.Data, payload) {
			return true
		}
	}
}
