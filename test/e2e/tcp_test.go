package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"sprouttunnel/internal/lab/testbed"
	"sprouttunnel/internal/secure"
)

func (w *world) configureWithTCP(port string) {
	w.t.Helper()
	w.relay.sprouttunnel("init", "--endpoint", endpoint(relay4), "--tcp-port", port)
	w.addPeer(w.laptop)
}

// serve runs an installed program, and waits until it takes connections.
func (m *machine) serve(at netip.AddrPort, program string, args ...string) {
	m.t.Helper()
	p, err := m.Start(program, args...)
	must(m.t, err)
	m.t.Cleanup(func() {
		if m.t.Failed() {
			m.t.Log(p.Output(), p.Log())
		}
	})
	eventually(m.t, program+" listens", func() bool {
		conn, err := m.Dial(within(m.t, waitTimeout), "tcp", at.String())
		return err == nil && conn.Close() == nil
	})
}

func installed(t *testing.T, program string) string {
	t.Helper()
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatal(program, "is not installed")
	}
	t.Skip(program, "is not installed")
	return ""
}

func TestConnectionsSurviveTheMovesBetweenUDPAndTCP(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	w.laptop.set("kill_switch", "true")
	w.connect()
	down, up := w.transfer(w.route(server4), testbed.Down), w.transfer(w.route(server6), testbed.Up)
	w.advances(down, up)
	w.laptop.hasPaths("eth0 active")

	w.blackOut() // of UDP alone
	blocked := time.Now()
	w.laptop.hasPaths("eth0 silent, tcp active")
	t.Log("on TCP after", time.Since(blocked))
	w.advances(down, up)
	if got := w.laptop.peer().Endpoint; got != "192.0.2.1:443" {
		t.Errorf("the endpoint is %s", got)
	}

	w.unfilter()
	w.laptop.hasPaths("eth0 active")
	w.advances(down, up)

	w.blackOut()
	w.laptop.hasPaths("eth0 silent, tcp active")
	w.relay.daemon.Kill()
	w.relay.start()
	w.advances(down, up)
}

func TestUDPThatPassesOnlyHandshakesCountsAsBlocked(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	onlyHandshakes := func() {
		for _, direction := range []testbed.Direction{testbed.Up, testbed.Down} {
			w.filter(direction, func(d datagram) bool { return d.is(secure.TypeInitiation) || d.is(secure.TypeResponse) })
		}
	}
	onlyHandshakes()
	w.connect()
	w.carriesTCP(w.route(server4))
	w.unfilter()
	w.laptop.hasPaths("eth0 active")
	onlyHandshakes()
	w.carriesTCP(w.route(server4))
	w.laptop.hasPaths("eth0 silent, tcp active")
}

func TestInitOpensTheTCPPort(t *testing.T) {
	nft := installed(t, "nft")
	w := newWorld(t)
	_, err := w.relay.Run(within(t, waitTimeout), nft, "add table inet own { chain input { type filter hook input priority 0; policy drop; }; }")
	must(t, err)
	output, _ := w.relay.attempt("init", "--endpoint", endpoint(relay4), "--tcp-port", "443", "--open-firewall")
	saysAll(t, output, "tcp dport 443 accept", "UDP port 51900 and TCP port 443")
	w.addPeer(w.laptop)
	w.blackOut()
	w.connect()
}

const nginxConf = `daemon off; master_process off; user root; pid /run/nginx.pid; error_log stderr;
events {}
http {
	access_log off;
	client_body_temp_path /run/n1; proxy_temp_path /run/n2; fastcgi_temp_path /run/n3; uwsgi_temp_path /run/n4; scgi_temp_path /run/n5;
	server {
		listen 443 ssl;
		ssl_certificate /run/web.pem; ssl_certificate_key /run/web.key;
		location = /sprouttunnel {
			proxy_pass https://127.0.0.1:8443;
			proxy_http_version 1.1;
			proxy_set_header Upgrade $http_upgrade;
			proxy_set_header Connection upgrade;
			proxy_set_header X-Real-IP $remote_addr;
			proxy_read_timeout 15m;
		}
	}
}`

func TestTCPBehindNginx(t *testing.T) {
	nginx, openssl := installed(t, "nginx"), installed(t, "openssl")
	w := newWorld(t)
	w.relay.sprouttunnel("init", "--endpoint", endpoint(relay4))
	w.relay.set("tcp_port", fmt.Sprintf("8443\ntcp_address = %q\ntcp_endpoints = [%q]", "127.0.0.1", relay4))
	w.addPeer(w.laptop)
	_, err := w.relay.Run(within(t, waitTimeout), openssl, strings.Fields(
		"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=web -keyout /run/web.key -out /run/web.pem")...)
	must(t, err)
	w.relay.write("/run/nginx.conf", nginxConf)
	w.relay.serve(netip.AddrPortFrom(relay4, 443), nginx, "-e", "stderr", "-c", "/run/nginx.conf")
	w.blackOut()
	w.relay.start()
	saysAll(t, w.laptop.doctorFinds(false), "answers over TCP")
	w.laptop.start()
	w.carriesTCP(w.route(server4))
}

func TestTCPThroughAProxy(t *testing.T) {
	tinyproxy := installed(t, "tinyproxy")
	w := newWorld(t)
	// As in an office, only the proxy knows names and has a way out.
	w.relay.sprouttunnel("init", "--endpoint", "relay.test", "--tcp-port", "443")
	w.addPeer(w.laptop)
	w.router.write("/etc/hosts", relay4.String()+" relay.test\n")
	must(t, w.router.Sysctl("net/ipv4/ip_forward", "0"))
	w.router.write("/run/proxy.conf", "Port 3128\nTimeout 600\nConnectPort 443\nBasicAuth guest secret\n")
	w.router.serve(netip.AddrPortFrom(hotspot4, 3128), tinyproxy, "-d", "-c", "/run/proxy.conf")
	w.relay.start()

	w.laptop.set("proxy", fmt.Sprintf(`"http://guest:mistyped@%s:3128"`, hotspot4))
	w.laptop.start()
	w.laptop.logs("through the proxy")
	if shown := w.laptop.sprouttunnel("status") + w.laptop.sprouttunnel("check") + w.laptop.daemon.Log(); strings.Contains(shown, "mistyped") {
		t.Errorf("the password shows:\n%s", shown)
	}
	w.laptop.stop()

	w.laptop.set("proxy", fmt.Sprintf(`"http://guest:secret@%s:3128"`, hotspot4))
	w.laptop.start()
	w.carriesTCP(w.route(server4))
}

func TestATCPAddressThatComesLateIsServed(t *testing.T) {
	w := newWorld(t)
	const late = "192.0.2.7"
	w.relay.sprouttunnel("init", "--endpoint", endpoint(relay4))
	w.relay.set("tcp_port", fmt.Sprintf("443\ntcp_address = %q\ntcp_endpoints = [%[1]q]", late))
	w.addPeer(w.laptop)
	w.blackOut()
	w.relay.start()
	report, _ := w.relay.attempt("doctor")
	saysAll(t, report, "does not have "+late)
	must(t, w.relay.AddAddress("wan0", late+"/24"))
	w.laptop.start()
	w.laptop.reaches(server4)
}

func TestAnIdleClientReconnectsOnceItsTCPConnectionIsClosed(t *testing.T) {
	w := newWorld(t)
	w.configureWithTCP("443")
	w.laptop.setExpert("keepalive", `"10m"`) // Longer than the test waits.
	w.blackOut()
	w.connect()
	w.relay.daemon.Kill()
	w.relay.start()
	inner, _ := w.laptop.inner()
	w.relay.reaches(inner)
}
