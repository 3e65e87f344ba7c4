package hostnet

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/google/nftables"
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

// addPorts opens ports in the firewalld zone that refused the probe. It changes
// the running and the saved rules apart, since a reload would discard others' unsaved ones.
func (r refusal) addPorts(ports ...string) []Command {
	options := "--add-port=" + strings.Join(ports, " --add-port=")
	for _, name := range r.path {
		if zone, ok := strings.CutPrefix(strings.TrimPrefix(name, "filter_"), "IN_"); ok && !strings.HasPrefix(zone, "policy_") && !strings.HasPrefix(zone, "allow-host-ipv6") {
			options = "--zone=" + zone + " " + options
			break
		}
	}
	return []Command{commandf("firewall-cmd %s", options), commandf("firewall-cmd --permanent %s", options)}
}

func (r refusal) allowPort(port uint16) []Command {
	switch r.owner() {
	case firewalld:
		return r.addPorts(fmt.Sprint(port, "/udp"))
	case ufw:
		return []Command{commandf("ufw allow %d/udp", port)}
	}
	return []Command{r.insert(fmt.Sprint("-p udp --dport ", port), fmt.Sprint("udp dport ", port))}
}

func (r refusal) allowDNS(tunnel string, port uint16) (commands []Command) {
	switch r.owner() {
	case firewalld:
		return r.addPorts(fmt.Sprint(port, "/udp"), fmt.Sprint(port, "/tcp"))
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
		// A policy leaves the tunnel in the default zone, so clients reach the same
		// ports of the relay as anyone does. Our table drops forged sources.
		policy := commandf("firewall-cmd --permanent --policy=sprouttunnel --add-ingress-zone=ANY --add-egress-zone=ANY")
		for _, subnet := range subnets {
			policy = append(policy, "--add-rich-rule", fmt.Sprintf("rule family=%s source address=%s accept", familyName(familyOf(subnet.Addr())), subnet.Masked()))
		}
		return []Command{commandf("firewall-cmd --permanent --new-policy=sprouttunnel"), policy, commandf("firewall-cmd --reload")}
	case ufw:
		return []Command{commandf("ufw route allow in on %s", tunnel)}
	}
	return []Command{r.insert("-i "+tunnel, "iifname "+tunnel)}
}

// allowReplies is for plain rules: ufw and firewalld pass replies by themselves.
func (r refusal) allowReplies(reply probe) []Command {
	flag, key, name := "-o ", "oifname ", reply.out.Name
	if name == "" {
		flag, key, name = "-i ", "iifname ", reply.in.Name
	}
	return []Command{r.insert(flag+name+" -m conntrack --ctstate ESTABLISHED,RELATED", key+name+" ct state established,related")}
}

func (r refusal) allowOutput(tunnel string, port uint16) []Command {
	if r.owner() == ufw {
		return []Command{commandf("ufw allow out on %s", tunnel), commandf("ufw allow out %d/udp", port)}
	}
	return []Command{r.insert("-o "+tunnel, "oifname "+tunnel), r.insert(fmt.Sprint("-p udp --dport ", port), fmt.Sprint("udp dport ", port))}
}
