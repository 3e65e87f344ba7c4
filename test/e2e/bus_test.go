package e2e

import (
	"bufio"
	byteorder "encoding/binary"
	"fmt"
	"net"
	"strings"
	"sync"

	"github.com/godbus/dbus/v5"
)

// A fakeBus plays the system bus, with systemd-resolved and NetworkManager on
// it. `make test-systemd` uses the real ones.
type fakeBus struct {
	mu                sync.Mutex
	log               strings.Builder
	servers           []linkServer
	domains           []linkDomain
	connectivityCheck bool
}

type linkServer struct {
	Link, Family int32
	Address      []byte
}

type linkDomain struct {
	Link        int32
	Name        string
	RoutingOnly bool
}

const busEnv = "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/bus"

func (m *machine) startBus() *fakeBus {
	var listener net.Listener
	must(m.t, m.Do(func() (err error) { listener, err = net.Listen("unix", "/run/bus"); return err }))
	listener.(*net.UnixListener).SetUnlinkOnClose(false) // The path means something else outside the host.
	m.t.Cleanup(func() { _ = listener.Close() })
	m.env = []string{busEnv}
	b := &fakeBus{connectivityCheck: true}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go b.serve(conn)
		}
	}()
	return b
}

func (b *fakeBus) serve(conn net.Conn) {
	defer conn.Close()
	in := bufio.NewReader(conn)
	for line := ""; line != "BEGIN\r\n"; {
		var err error
		switch line, err = in.ReadString('\n'); {
		case err != nil:
			return
		case strings.HasPrefix(line, "AUTH EXTERNAL"):
			fmt.Fprint(conn, "OK 0123456789abcdef0123456789abcdef\r\n")
		case strings.HasSuffix(line, "AUTH\r\n"):
			fmt.Fprint(conn, "REJECTED EXTERNAL\r\n")
		case line != "BEGIN\r\n":
			fmt.Fprint(conn, "ERROR\r\n")
		}
	}
	for call, err := dbus.DecodeMessage(in); err == nil; call, err = dbus.DecodeMessage(in) {
		result := b.answer(call)
		reply := &dbus.Message{Type: dbus.TypeMethodReply, Body: []any{result}, Headers: map[dbus.HeaderField]dbus.Variant{
			dbus.FieldReplySerial: dbus.MakeVariant(call.Serial()), dbus.FieldSignature: dbus.MakeVariant(dbus.SignatureOf(result)),
		}}
		_ = reply.EncodeTo(conn, byteorder.LittleEndian)
	}
}

func (b *fakeBus) answer(call *dbus.Message) any {
	b.mu.Lock()
	defer b.mu.Unlock()
	method, args := call.Headers[dbus.FieldMember].Value(), call.Body
	fmt.Fprintln(&b.log, method, call.Headers[dbus.FieldSignature].Value(), args)
	switch method {
	case "Get":
		return dbus.MakeVariant(map[any]any{"DNS": b.servers, "Domains": b.domains, "ConnectivityCheckEnabled": b.connectivityCheck}[args[1]])
	case "Set":
		b.connectivityCheck = args[2].(dbus.Variant).Value().(bool)
	case "SetLinkDNS":
		b.servers = nil
		for _, s := range args[1].([][]any) {
			b.servers = append(b.servers, linkServer{args[0].(int32), s[0].(int32), s[1].([]byte)})
		}
	case "SetLinkDomains":
		b.domains = nil
		for _, d := range args[1].([][]any) {
			b.domains = append(b.domains, linkDomain{args[0].(int32), d[0].(string), d[1].(bool)})
		}
	}
	return ":1.1"
}

// locked reads or changes the services' settings.
func (b *fakeBus) locked(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
}

func (b *fakeBus) calls() (log string) {
	b.locked(func() { log = b.log.String() })
	return log
}

func (b *fakeBus) checksConnectivity() (enabled bool) {
	b.locked(func() { enabled = b.connectivityCheck })
	return enabled
}
