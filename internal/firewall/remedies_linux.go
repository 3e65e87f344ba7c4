package firewall

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/google/nftables"

	"sprouttunnel/internal/inet"
)

// A Command is a program and its arguments.
type Command []string

func commandf(format string, args ...any) Command {
	return strings.Fields(fmt.Sprintf(format, args...))
}

var plainShellWord = regexp.MustCompile(`^[A-Za-z0-9_./@:+,=-]+$`)

// String is ready to paste into a shell.
func (c Command) String() string {
	words := slices.Clone(c)
	for i, word := range words {
		if !plainShellWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

// The programs that manage firewalls, as people know them.
const (
	firewalld = "firewalld"
	ufw       = "ufw"
	docker    = "Docker"
	iptables  = "iptables"
)

func (r refusal) owner() string {
	t := r.table
	switch {
	case t.name == "firewalld" || t.chain("INPUT_ZONES") != nil:
		return firewalld
	case !r.ofIptables():
		return "nftables table " + t.String()
	case slices.ContainsFunc(t.chains, func(c *foreignChain) bool { return strings.HasPrefix(c.name, "ufw") }):
		return ufw
	case r.name == "FORWARD" && t.chain("DOCKER-USER") != nil:
		return docker
	}
	return iptables
}

func (r refusal) ofIptables() bool {
	return r.table.family != nftables.TableFamilyINet && r.name == hookNames[*r.hook] &&
		slices.Contains([]string{"filter", "mangle", "raw", "security"}, r.table.name)
}

// insert returns the command that puts a rule at the top of the dropping chain.
func (r refusal) insert(iptablesMatch, nftMatch string) Command {
	t := r.table
	if !r.ofIptables() {
		return append(Command{"nft", "insert", "rule", familyNames[t.family], t.name, r.name}, commandf("%s accept", nftMatch)...)
	}
	program, chain := iptables, r.name
	if t.family == nftables.TableFamilyIPv6 {
		program = "ip6tables"
	}
	if t.legacy {
		program += "-legacy"
	}
	if t.name != "filter" {
		program += " -t " + t.name
	}
	if r.owner() == docker {
		chain = "DOCKER-USER"
	}
	return commandf("%s -I %s %s -j ACCEPT", program, chain, iptablesMatch)
}

// zoneOf returns the firewalld zone that a packet falls into at this chain, or "".
func (r refusal) zoneOf(p probe) string {
	t := tracer{probe: p}
	t.walk(r.foreignChain, 0)
	for _, name := range t.path {
		if match := zoneChain.FindStringSubmatch(name); match != nil && !strings.HasPrefix(match[1], "policy_") && !strings.HasPrefix(match[1], "allow-host-ipv6") {
			return match[1]
		}
	}
	return ""
}

var zoneChain = regexp.MustCompile(`^(?:filter_)?(?:IN|FWD)_([\w-]+)$`)

// changeZone changes the zone that refused the probe. It changes the running and
// the saved rules apart, since a reload would discard others' unsaved ones.
func (r refusal) changeZone(changes ...string) (commands []Command) {
	zone := r.zoneOf(r.probe)
	if zone != "" {
		zone = "--zone=" + zone
	}
	for _, change := range changes {
		commands = append(commands, commandf("firewall-cmd %s %s", zone, change), commandf("firewall-cmd --permanent %s %s", zone, change))
	}
	return commands
}

// forwardInFirewalld leaves the tunnel in its zone, so that clients reach the same
// ports of the relay as before.
func (r refusal) forwardInFirewalld(subnets []netip.Prefix) []Command {
	inbound := r.probe.answer()
	inbound.reply = false
	if zone := r.zoneOf(r.probe); zone != "" && zone == r.zoneOf(inbound) {
		// Policies do not apply within a zone, which forwards only to the interfaces that it names.
		return r.changeZone("--add-interface="+r.probe.out.Name, "--add-forward")
	}
	const edit = "firewall-cmd --permanent --policy=sprouttunnel"
	rules := commandf(edit)
	for _, subnet := range subnets { // Our table drops these sources elsewhere.
		rules = append(rules, "--add-rich-rule", fmt.Sprintf("rule family=%s source address=%s accept", inet.FamilyName(inet.Family(subnet.Addr())), subnet.Masked()))
	}
	return []Command{
		commandf("firewall-cmd --permanent --new-policy=sprouttunnel"),
		commandf(edit + " --add-ingress-zone=ANY"), commandf(edit + " --add-egress-zone=ANY"), rules,
		commandf("firewall-cmd --reload"),
	}
}

func (r refusal) allowPort(transport string, port uint16) []Command {
	switch r.owner() {
	case firewalld:
		return r.changeZone(fmt.Sprintf("--add-port=%d/%s", port, transport))
	case ufw:
		return []Command{commandf("ufw allow %d/%s", port, transport)}
	}
	return []Command{r.insert(fmt.Sprintf("-p %s --dport %d", transport, port), fmt.Sprintf("%s dport %d", transport, port))}
}

func (r refusal) allowDNS(tunnel string, port uint16) (commands []Command) {
	switch r.owner() {
	case firewalld:
		return r.changeZone(fmt.Sprintf("--add-port=%d/udp --add-port=%[1]d/tcp", port))
	case ufw:
		return []Command{commandf("ufw allow in on %s to any port %d", tunnel, port)}
	}
	for _, transport := range []string{"udp", "tcp"} {
		commands = append(commands, r.insert(
			fmt.Sprintf("-i %s -p %s --dport %d", tunnel, transport, port), fmt.Sprintf("iifname %s %s dport %d", tunnel, transport, port)))
	}
	return commands
}

func (r refusal) allowForwarding(tunnel string, subnets []netip.Prefix) []Command {
	switch r.owner() {
	case firewalld:
		return r.forwardInFirewalld(subnets)
	case ufw:
		return []Command{commandf("ufw route allow in on %s", tunnel)}
	}
	return []Command{r.insert("-i "+tunnel, "iifname "+tunnel)}
}

// allowReplies is for plain rules: ufw and firewalld pass replies by themselves.
func (r refusal) allowReplies() []Command {
	flag, key, name := "-o ", "oifname ", r.probe.out.Name
	if name == "" {
		flag, key, name = "-i ", "iifname ", r.probe.in.Name
	}
	return []Command{r.insert(flag+name+" -m conntrack --ctstate ESTABLISHED,RELATED", key+name+" ct state established,related")}
}

func (r refusal) allowOutput(tunnel string, port uint16) []Command {
	if r.owner() == ufw {
		return []Command{commandf("ufw allow out on %s", tunnel), commandf("ufw allow out %d/udp", port)}
	}
	return []Command{r.insert("-o "+tunnel, "oifname "+tunnel), r.insert(fmt.Sprint("-p udp --dport ", port), fmt.Sprint("udp dport ", port))}
}
