package dnsproxy

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/dns/dnsmessage"

	"sprouttunnel/internal/dnsproxy/dnstest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const waitTimeout = 30 * time.Second

// On loopback, 127.0.0.0/30 is the tunnel's subnet and the rest are strangers.
var (
	relay               = netip.MustParsePrefix("127.0.0.1/30")
	client, otherClient = netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.3")
	stranger            = netip.MustParseAddr("127.0.0.9")
	answer              = netip.MustParseAddr("192.0.2.1")
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, upstreams ...netip.AddrPort) *Proxy {
	p, err := Listen(Options{Addresses: []netip.Prefix{relay}, Upstreams: func() []netip.AddrPort { return upstreams }})
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	return p
}

func dial(t *testing.T, p *Proxy, network string, from netip.Addr) net.Conn {
	dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: from.AsSlice()}}
	if network == "tcp" {
		dialer.LocalAddr = &net.TCPAddr{IP: from.AsSlice()}
	}
	conn, err := dialer.Dial(network, netip.AddrPortFrom(relay.Addr(), p.Port()).String())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(waitTimeout)))
	return conn
}

func ask(t *testing.T, conn net.Conn, query []byte) dnsmessage.Message {
	t.Helper()
	reply, err := dnstest.Exchange(conn, query)
	must(t, err)
	return reply
}

// awaitDrop takes a reason spelled out, since status and the metrics publish it.
func awaitDrop(t *testing.T, p *Proxy, reason string) {
	t.Helper()
	for deadline := time.Now().Add(waitTimeout); p.Drops()[reason] == 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("no %s among %v", reason, p.Drops())
		}
	}
}

// brokenServer answers each query with something that is not its reply, or with a failure.
func brokenServer(t *testing.T, mangle func(message []byte)) netip.AddrPort {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: relay.Addr().AsSlice()})
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		buf := make([]byte, 512)
		for n, from, err := conn.ReadFrom(buf); err == nil; n, from, err = conn.ReadFrom(buf) {
			buf[2] |= 0x80 // A response.
			mangle(buf[:n])
			_, _ = conn.WriteTo(buf[:n], from)
		}
	}()
	return netip.MustParseAddrPort(conn.LocalAddr().String())
}

func TestQueriesAreForwarded(t *testing.T) {
	server, address := dnstest.OnLoopback(t)
	server.Set("a.test", answer)
	first := start(t, address)
	p := start(t, address)
	if p.Port() == first.Port() {
		t.Error("two forwarders share a port")
	}
	for _, network := range []string{"udp", "tcp"} {
		conn := dial(t, p, network, client)
		for id := range uint16(3) {
			if reply := ask(t, conn, dnstest.Query(id, "a.test")); reply.ID != id || len(reply.Answers) != 1 {
				t.Errorf("%s query %d got %+v", network, id, reply)
			}
		}
	}
}

func TestALargeAnswerNeedsTCP(t *testing.T) {
	server, address := dnstest.OnLoopback(t)
	many := make([]netip.Addr, 300)
	for i := range many {
		many[i] = answer
	}
	server.Set("a.test", many...)
	p := start(t, address)
	if reply := ask(t, dial(t, p, "udp", client), dnstest.Query(1, "a.test")); !reply.Truncated || reply.ID != 1 {
		t.Errorf("UDP got %+v", reply.Header)
	}
	if reply := ask(t, dial(t, p, "tcp", client), dnstest.Query(1, "a.test")); len(reply.Answers) != len(many) {
		t.Errorf("TCP got %d records", len(reply.Answers))
	}
}

func TestAFailingServerGivesWayToTheNext(t *testing.T) {
	server, good := dnstest.OnLoopback(t)
	server.Set("a.test", answer)
	refusing := brokenServer(t, func(m []byte) { m[3] = byte(dnsmessage.RCodeRefused) })
	wrongID := brokenServer(t, func(m []byte) { m[0]++ })
	if reply := ask(t, dial(t, start(t, refusing, wrongID, good), "udp", client), dnstest.Query(1, "a.test")); len(reply.Answers) != 1 {
		t.Errorf("got %+v", reply)
	}
	p := start(t)
	if reply := ask(t, dial(t, p, "udp", client), dnstest.Query(1, "a.test")); reply.RCode != dnsmessage.RCodeServerFailure {
		t.Errorf("with no server, got %+v", reply)
	}
	awaitDrop(t, p, "dns_upstream_failed")
}

func TestOnlyClientsLookupsReachTheServer(t *testing.T) {
	server, address := dnstest.OnLoopback(t)
	p := start(t, address)
	_, err := dial(t, p, "udp", stranger).Write(dnstest.Query(1, "a.test"))
	must(t, err)
	awaitDrop(t, p, "dns_not_a_client")
	if _, err := dnstest.Exchange(dial(t, p, "tcp", stranger), dnstest.Query(1, "a.test")); err == nil {
		t.Error("a stranger was answered over TCP")
	}
	conn := dial(t, p, "udp", client)
	_, err = conn.Write([]byte("junk"))
	must(t, err)
	awaitDrop(t, p, "dns_malformed")

	update, transfer := dnstest.Query(1, "a.test"), dnstest.Query(1, "a.test")
	update[2] |= 5 << 3
	transfer[len(transfer)-3] = byte(dnsmessage.TypeAXFR)
	for _, query := range [][]byte{update, transfer} {
		if reply := ask(t, conn, query); reply.RCode != dnsmessage.RCodeRefused {
			t.Errorf("got %+v", reply)
		}
	}
	if askers := server.Askers("a.test"); len(askers) > 0 {
		t.Errorf("%d queries reached the server", len(askers))
	}
}

func TestOneClientCannotTakeEveryPlace(t *testing.T) {
	server, address := dnstest.OnLoopback(t)
	server.Set("a.test", answer)
	p := start(t, address)
	for range maxConnectionsPerClient + 1 {
		dial(t, p, "tcp", client)
	}
	awaitDrop(t, p, "dns_busy")
	ask(t, dial(t, p, "tcp", otherClient), dnstest.Query(1, "a.test"))

	q := newQuota(3, 2)
	got := [...]bool{q.take(client), q.take(client), q.take(client), q.take(otherClient), q.take(otherClient)}
	if got != [...]bool{true, true, false, true, false} {
		t.Errorf("a quota of three, two for each, granted %v", got)
	}
	if q.release(otherClient); len(q.held) != 1 || !q.take(otherClient) {
		t.Error("a released place was not freed")
	}
}

func TestAClientsAddressesShareItsPlaces(t *testing.T) {
	p, err := Listen(Options{Addresses: []netip.Prefix{relay}, Owner: func(netip.Addr) netip.Addr { return client }})
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	for range maxConnectionsPerClient {
		dial(t, p, "tcp", client)
	}
	dial(t, p, "tcp", otherClient)
	awaitDrop(t, p, "dns_busy")
}

func FuzzQuery(f *testing.F) {
	f.Add(dnstest.Query(1, "a.test"))
	f.Add(withEDNS(dnstest.Query(1, "a.test")))
	f.Add(append(make([]byte, 12), 0xc0, 12))
	f.Fuzz(func(t *testing.T, raw []byte) {
		q, ok := parseQuery(raw)
		if !ok {
			return
		}
		if reply := q.emptyReply(dnsmessage.RCodeRefused, false); reply != nil && !q.isAnsweredBy(reply, q.header.ID) {
			t.Errorf("%x does not answer %x", reply, raw)
		}
	})
}
