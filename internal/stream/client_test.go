package stream

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

func TestARefusedPasswordIsSentOnceUntilRenewed(t *testing.T) {
	var sent atomic.Int32
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "" {
			sent.Add(1)
		}
		w.WriteHeader(http.StatusProxyAuthRequired)
	}))
	defer proxy.Close()
	at := netip.MustParseAddrPort(proxy.Listener.Addr().String())
	route := Route{Relay: "relay.test:443", Address: at, Proxy: &url.URL{Scheme: "http", Host: at.String(), User: url.UserPassword(`CORP\me`, "stale")}}
	c := NewClient(ClientOptions{Routes: func(context.Context) ([]Route, error) { return []Route{route, route}, nil }})
	for want := int32(1); want <= 2; want++ {
		for range 2 {
			if err := c.race(t.Context()).err; err == nil || !strings.Contains(err.Error(), "refuses the password") {
				t.Errorf("the round gave %v", err)
			}
		}
		if sent.Load() != want {
			t.Errorf("the password was sent %d times, want %d", sent.Load(), want)
		}
		c.Renew(nil)
	}
}

func TestARouteIsTriedAgainWhileAnotherHangs(t *testing.T) {
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer mute.Close()
	var tries atomic.Int32
	restarting := Route{Relay: "relay.test:443", Address: echoServer(t).Addr(), Control: func(string, string, syscall.RawConn) error {
		if tries.Add(1) == 1 {
			return syscall.ECONNREFUSED
		}
		return nil
	}}
	hanging := Route{Relay: "relay.test:443", Address: netip.MustParseAddrPort(mute.Addr().String())}
	won := NewClient(ClientOptions{Routes: func(context.Context) ([]Route, error) { return []Route{restarting, hanging}, nil }}).race(t.Context())
	if won.err != nil {
		t.Fatal(won.err)
	}
	_ = won.ws.CloseNow()
}
