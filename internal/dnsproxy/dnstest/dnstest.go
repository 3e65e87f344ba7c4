// Package dnstest is a small DNS server for tests. It is safe for concurrent use.
package dnstest

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

// A Server answers A and AAAA queries from a table, and others with no records.
type Server struct {
	mu      sync.Mutex
	records map[string][]netip.Addr
	others  []netip.Addr
	asked   map[string][]netip.Addr
}

// Serve answers on both sockets until the test ends, and then closes them.
func Serve(t testing.TB, datagrams *net.UDPConn, streams *net.TCPListener) *Server {
	s := &Server{records: map[string][]netip.Addr{}, asked: map[string][]netip.Addr{}}
	var workers sync.WaitGroup
	t.Cleanup(func() {
		_, _ = datagrams.Close(), streams.Close()
		workers.Wait()
	})
	workers.Go(func() {
		buf := make([]byte, 4096)
		for {
			n, from, err := datagrams.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = datagrams.WriteToUDPAddrPort(s.answer(buf[:n], from.Addr()), from)
		}
	})
	workers.Go(func() {
		for {
			conn, err := streams.AcceptTCP()
			if err != nil {
				return
			}
			workers.Go(func() { s.converse(t.Context(), conn) })
		}
	})
	return s
}

// OnLoopback is Serve on a free port of 127.0.0.1.
func OnLoopback(t testing.TB) (*Server, netip.AddrPort) {
	t.Helper()
	for range 100 { // The UDP port of the same number may be taken.
		streams, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		address := netip.MustParseAddrPort(streams.Addr().String())
		if datagrams, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address)); err == nil {
			return Serve(t, datagrams, streams), address
		}
		_ = streams.Close()
	}
	t.Fatal("no port is free for both UDP and TCP")
	return nil, netip.AddrPort{}
}

// Set gives a name, written without the final dot, its addresses.
func (s *Server) Set(name string, addresses ...netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records[name+"."] = addresses
}

// SetOthers gives addresses to every name that has not been Set.
func (s *Server) SetOthers(addresses ...netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.others = addresses
}

// Askers returns the source of each query for a name.
func (s *Server) Askers(name string) []netip.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.asked[name+"."])
}

func (s *Server) converse(ctx context.Context, conn *net.TCPConn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var size uint16
	for binary.Read(conn, binary.BigEndian, &size) == nil {
		query := make([]byte, size)
		if _, err := io.ReadFull(conn, query); err != nil {
			return
		}
		reply := s.answer(query, conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr())
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
	}
}

func (s *Server) answer(query []byte, from netip.Addr) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 {
		return nil
	}
	q := m.Questions[0]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked[q.Name.String()] = append(s.asked[q.Name.String()], from.Unmap())
	m.Response, m.RecursionAvailable, m.Additionals = true, true, nil
	header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
	addresses, known := s.records[q.Name.String()]
	if !known {
		addresses = s.others
	}
	for _, addr := range addresses {
		switch {
		case addr.Is4() && q.Type == dnsmessage.TypeA:
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: addr.As4()}})
		case addr.Is6() && q.Type == dnsmessage.TypeAAAA:
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: addr.As16()}})
		}
	}
	reply, _ := m.Pack()
	return reply
}

// Query returns an A query for a name.
func Query(id uint16, name string) []byte {
	query, _ := (&dnsmessage.Message{
		Header:    dnsmessage.Header{ID: id, RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: dnsmessage.MustNewName(name + "."), Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}},
	}).Pack()
	return query
}

// Exchange sends a query on a UDP or TCP connection and reads the reply.
func Exchange(conn net.Conn, query []byte) (reply dnsmessage.Message, err error) {
	buf := make([]byte, 1<<16)
	var n int
	if _, isUDP := conn.(*net.UDPConn); isUDP {
		if _, err = conn.Write(query); err == nil {
			n, err = conn.Read(buf)
		}
	} else if _, err = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(query))), query...)); err == nil {
		if _, err = io.ReadFull(conn, buf[:2]); err == nil {
			n, err = io.ReadFull(conn, buf[:binary.BigEndian.Uint16(buf)])
		}
	}
	if err == nil {
		err = reply.Unpack(buf[:n])
	}
	return reply, err
}
