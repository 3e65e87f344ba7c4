package dnsproxy

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"sprouttunnel/internal/dnsproxy/dnstest"
)

// withEDNS adds an OPT record that offers 1232 bytes and asks for DNSSEC.
func withEDNS(query []byte) []byte {
	query[11]++
	return append(query, 0, 0, 41, 0x04, 0xd0, 0, 0, 0x80, 0, 0, 0)
}

func replyTo(query []byte, code dnsmessage.RCode) []byte {
	reply := bytes.Clone(query)
	reply[2] |= 0x80
	reply[3] = byte(code)
	return reply
}

func TestAReplyMustRepeatTheQuestion(t *testing.T) {
	server, err := net.ListenUDP("udp", &net.UDPAddr{IP: relay.Addr().AsSlice()})
	must(t, err)
	defer server.Close()
	must(t, server.SetDeadline(time.Now().Add(waitTimeout)))
	conn := dial(t, start(t, netip.MustParseAddrPort(server.LocalAddr().String())), "udp", client)
	const firstLetter = 13
	for name, forge := range map[string]func(m []byte){
		"name":        func(m []byte) { m[firstLetter]++ },
		"type":        func(m []byte) { m[len(m)-3]++ },
		"class":       func(m []byte) { m[len(m)-1]++ },
		"no question": func(m []byte) { m[5] = 0 },
	} {
		_, err := conn.Write(dnstest.Query(1, "a.test"))
		must(t, err)
		buf := make([]byte, 512)
		n, from, err := server.ReadFrom(buf)
		must(t, err)
		forged, genuine := replyTo(buf[:n], dnsmessage.RCodeNameError), replyTo(buf[:n], dnsmessage.RCodeSuccess)
		forge(forged)
		genuine[firstLetter] = 'A'
		for _, reply := range [][]byte{forged, genuine} {
			_, err = server.WriteTo(reply, from)
			must(t, err)
		}
		_, err = conn.Read(buf)
		if must(t, err); dnsmessage.RCode(buf[3]&0x0f) != dnsmessage.RCodeSuccess {
			t.Errorf("%s: the client got %x", name, buf[:n])
		}
	}
}

func TestASlowServerIsAwaited(t *testing.T) {
	slow := func([]byte) { time.Sleep(nextServerDelay + 500*time.Millisecond) }
	wrongID := func(m []byte) { m[0]++ }
	for name, servers := range map[string][]func([]byte){"alone": {slow}, "before a dead one": {slow, wrongID}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var addresses []netip.AddrPort
			for _, behave := range servers {
				addresses = append(addresses, brokenServer(t, behave))
			}
			if reply := ask(t, dial(t, start(t, addresses...), "udp", client), dnstest.Query(1, "a.test")); reply.RCode != dnsmessage.RCodeSuccess {
				t.Errorf("got %+v", reply.Header)
			}
		})
	}
}

func TestOwnRepliesHaveOPTIfTheQueryDoes(t *testing.T) {
	server, address := dnstest.OnLoopback(t)
	server.Set("a.test", slices.Repeat([]netip.Addr{answer}, 300)...)
	update := dnstest.Query(1, "a.test")
	update[2] |= 5 << 3
	for name, c := range map[string]struct {
		proxy *Proxy
		query []byte
	}{
		"failure":    {start(t), dnstest.Query(1, "a.test")},
		"refusal":    {start(t, address), update},
		"truncation": {start(t, address), dnstest.Query(1, "a.test")},
	} {
		conn := dial(t, c.proxy, "udp", client)
		if records := ask(t, conn, c.query).Additionals; len(records) != 0 {
			t.Errorf("%s without EDNS has %v", name, records)
		}
		records := ask(t, conn, withEDNS(c.query)).Additionals
		if len(records) != 1 || records[0].Header.Type != dnsmessage.TypeOPT || records[0].Header.Class != maxDatagram || !records[0].Header.DNSSECAllowed() {
			t.Errorf("%s with EDNS has %v", name, records)
		}
	}
}

func TestPipelinedQueriesAreAnsweredAsTheyFinish(t *testing.T) {
	server, err := net.ListenTCP("tcp", &net.TCPAddr{IP: relay.Addr().AsSlice()})
	must(t, err)
	defer server.Close()
	must(t, server.SetDeadline(time.Now().Add(waitTimeout)))
	conn := dial(t, start(t, netip.MustParseAddrPort(server.Addr().String())), "tcp", client)

	// The server holds every query, and then answers the newest first.
	var held []net.Conn
	for id := range uint16(3) {
		must(t, writeFramed(conn, dnstest.Query(id, "a.test")))
		forwarded, err := server.Accept()
		must(t, err)
		defer forwarded.Close()
		held = append(held, forwarded)
	}
	must(t, conn.(*net.TCPConn).CloseWrite())
	for id, forwarded := range slices.Backward(held) {
		query, err := readFramed(forwarded)
		must(t, err)
		must(t, writeFramed(forwarded, replyTo(query, dnsmessage.RCodeSuccess)))
		reply, err := readFramed(conn)
		must(t, err)
		if want := replyTo(dnstest.Query(uint16(id), "a.test"), dnsmessage.RCodeSuccess); !bytes.Equal(reply, want) {
			t.Fatalf("got %x, want %x", reply, want)
		}
	}
}

func TestALongPipelineIsAnsweredInFull(t *testing.T) {
	server, address := dnstest.OnLoopback(t)
	server.Set("a.test", answer)
	conn := dial(t, start(t, address), "tcp", client)
	const queries = 2 * maxQueriesPerClient
	for id := range uint16(queries) {
		must(t, writeFramed(conn, dnstest.Query(id, "a.test")))
	}
	answered := map[uint16]bool{}
	for range queries {
		raw, err := readFramed(conn)
		must(t, err)
		var reply dnsmessage.Message
		if must(t, reply.Unpack(raw)); len(reply.Answers) == 1 {
			answered[reply.ID] = true
		}
	}
	if len(answered) != queries {
		t.Errorf("%d of %d queries were answered", len(answered), queries)
	}
}

func TestTCPQueriesCountTowardsTheClientsShare(t *testing.T) {
	_, address := dnstest.OnLoopback(t)
	p := start(t, address)
	for range maxQueriesPerClient {
		p.queries.take(client)
	}
	if reply := ask(t, dial(t, p, "tcp", client), dnstest.Query(1, "a.test")); reply.RCode != dnsmessage.RCodeServerFailure {
		t.Errorf("got %+v", reply.Header)
	}
	awaitDrop(t, p, "dns_busy")
}
