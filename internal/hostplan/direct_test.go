package hostplan

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"sprouttunnel/internal/nft"
)

func TestGoingDirect(t *testing.T) {
	host, client := newHost(wifi, phone, "br0:bridge 192.168.8.1/24"), fullTunnel()
	client.DirectWhenDown, client.Share = true, "br0"
	down := State{Direct: true, DirectDNSPort: 15353}
	if h := (plannedHost{client.Plan(host, down), host}); h.way(packet{to: web4}) != "sprout0" || hasRule(h.Table, "mark-leaving", nft.ConnectionMarked(directMark)) {
		t.Error("traffic goes direct past the kill switch")
	}
	client.KillSwitch = false
	h := plannedHost{client.Plan(host, down), host}
	for i, to := range []netip.Addr{web4, web6} {
		expectWay(t, h, packet{to: to}, "wlan0")
		expectWay(t, h, packet{to: to, forwarded: true}, "wlan0")
		expectWay(t, h, packet{to: to, from: client.Addresses[i].Addr()}, "sprout0")
		expectWay(t, h, packet{to: to, forwarded: true, mark: insideMark}, "sprout0")
	}
	expectWay(t, h, packet{to: client.DNS[0]}, "sprout0")
	if len(h.DNS.Servers) > 0 || len(h.DirectResolvers) == 0 || h.DirectResolvers[0].Addr() != ip("10.5.0.1") {
		t.Errorf("the host asks %v, and the forwarder %v", h.DNS.Servers, h.DirectResolvers)
	}
	if !slices.Contains(h.Forwarding, "wlan0") || !hasRule(h.Table, "masquerade", nft.InOn("br0"), nft.OutOn("wlan0")) {
		t.Error("shared devices get no replies")
	}
	back := plannedHost{client.Plan(host, State{}), host}
	expectWay(t, back, packet{to: web4}, "sprout0")
	if !hasRule(back.Table, "mark-leaving", nft.ConnectionMarked(directMark), nft.SetMark(outsideMark)) {
		t.Error("connections end when the relay returns")
	}
	client.DirectWhenDown = false
	if !reflect.DeepEqual(client.Plan(host, State{Direct: true}), client.Plan(host, State{})) {
		t.Error("traffic goes direct without the setting")
	}
}

func TestTheLongestPrefixDecidesWhatIsExcluded(t *testing.T) {
	host, client := newHost(wifi), fullTunnel()
	client.Routes = append(client.Routes, prefix("192.0.2.128/25"))
	client.Excluded = []netip.Prefix{prefix("192.0.2.0/24"), prefix("2001:db8:80::/48"), prefix("198.18.0.0/15"), prefix("192.0.2.0/24")}
	h := plannedHost{client.Plan(host, State{}), host}
	for to, want := range map[netip.Addr]string{
		web4: "wlan0", web6: "wlan0", ip("198.18.0.1"): "wlan0", ip("192.0.2.200"): "sprout0", relay4: "sprout0", client.DNS[0]: "sprout0",
	} {
		expectWay(t, h, packet{to: to}, want)
		expectWay(t, h, packet{to: to, forwarded: true}, want)
	}
	expectWay(t, h, packet{to: web4, from: client.Addresses[0].Addr()}, "sprout0") // It is older than the exclusion.

	rules := h.Table[slices.IndexFunc(h.Table, func(c *nft.Chain) bool { return c.Name == KillSwitchChain })].Rules
	place := func(clauses ...nft.Clause) int {
		return slices.IndexFunc(rules, func(rule nft.Clause) bool { return reflect.DeepEqual(rule, slices.Concat(clauses...)) })
	}
	refuse := nft.Jump(string(Leak))
	order := []int{
		place(queries()[0], refuse), place(nft.To(prefix("192.0.2.128/25")), refuse),
		place(nft.To(prefix("192.0.2.0/24")), nft.Accept()), place(nft.To(prefix("0.0.0.0/0")), refuse),
	}
	if order[0] < 0 || !slices.IsSorted(order) {
		t.Errorf("the kill switch has its rules in the places %v", order)
	}
}

func TestOnlyExemptProgramsPassTheKillSwitch(t *testing.T) {
	members, roots, backup := Program{11, 4, Direct}, Program{12, 1, Exempt}, Program{13, 2, Background}
	state, client := State{Programs: []Program{members, roots, backup}, DirectDNSPort: 15353}, fullTunnel()
	for _, client.KillSwitch = range []bool{false, true} {
		table := client.Plan(newHost(phone), state).Table
		for p, want := range map[Program]bool{members: !client.KillSwitch, roots: true, backup: false} {
			traffic, dns := hasRule(table, programsChain, p.match()), hasRule(table, "direct-dns", nft.IPv4(), queries()[0], p.match())
			refused := hasRule(table, programsChain, nft.IPv6(), nft.OutOn("sprout0"), p.match()) // The phone has no IPv6.
			if traffic != want || dns != want || refused != want {
				t.Errorf("with kill switch %t, %v: traffic %t, DNS %t, IPv6 refused %t", client.KillSwitch, p, traffic, dns, refused)
			}
			if hasRule(table, "output", nft.OutOn("sprout0"), p.match()) != (p == backup) {
				t.Errorf("the DSCP of %v is wrong", p)
			}
		}
	}
	state.Stopped = true
	if left := client.Plan(newHost(phone), state); hasRule(left.Table, programsChain) || len(left.DirectResolvers) > 0 {
		t.Error("a program is let out after a stop")
	}
}
