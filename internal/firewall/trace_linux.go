package firewall

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/inet"
)

// maxJumps is the kernel's limit on nested chains (NFT_JUMP_STACK_SIZE).
const maxJumps = 16

// A probe is a packet that is never sent: trace runs it through copies of the
// rules, which works before the tunnel exists.
type probe struct {
	// in is unset for a packet from the host, and out for one to it.
	in, out  net.Interface
	protocol byte
	from, to netip.AddrPort
	// reply marks an answer on an established connection; others open one.
	reply bool
	// redirected means that NAT has changed the connection's destination.
	redirected bool
	mark       uint32
}

func (p probe) answer() probe {
	return probe{in: p.out, out: p.in, protocol: p.protocol, from: p.to, to: p.from, reply: true, redirected: p.redirected}
}

// hook is where a firewall would normally judge the packet.
func (p probe) hook() nftables.ChainHook {
	switch {
	case p.in.Name == "":
		return unix.NF_INET_LOCAL_OUT
	case p.out.Name == "":
		return unix.NF_INET_LOCAL_IN
	}
	return unix.NF_INET_FORWARD
}

func (p probe) hooks() []nftables.ChainHook {
	hooks := []nftables.ChainHook{p.hook()}
	if p.in.Name != "" {
		hooks = slices.Insert(hooks, 0, unix.NF_INET_PRE_ROUTING)
	}
	if p.out.Name != "" {
		hooks = append(hooks, unix.NF_INET_POST_ROUTING)
	}
	return hooks
}

// A refusal is a base chain that drops a probe.
type refusal struct {
	*foreignChain
	// sure is false if a rule that could not be decided might have let it pass.
	sure  bool
	probe probe
}

// trace returns every base chain that would drop the probe, not just the first.
func trace(tables []*foreignTable, p probe) (refusals []refusal) {
	t := tracer{probe: p}
	for _, hook := range p.hooks() {
		for _, c := range baseChains(tables, hook, inet.Family(p.to.Addr())) {
			t.doubt = false
			if verdict := t.walk(c, 0); verdict == expr.VerdictDrop || verdict == expr.VerdictReturn && c.dropPolicy {
				// The other hooks see the packet before or after NAT, which a probe does not model.
				refusals = append(refusals, refusal{c, !t.doubt && hook == p.hook(), p})
			}
		}
	}
	return refusals
}

func baseChains(tables []*foreignTable, hook nftables.ChainHook, family int) (chains []*foreignChain) {
	for _, t := range tables {
		for _, c := range t.chains {
			if t.serves(family) && c.hook != nil && *c.hook == hook {
				chains = append(chains, c)
			}
		}
	}
	slices.SortStableFunc(chains, func(a, b *foreignChain) int { return cmp.Compare(a.priority, b.priority) })
	return chains
}

type tracer struct {
	probe
	// remarked means that a rule has set the packet's mark, to a value that we do not follow.
	remarked bool
	doubt    bool
	// path names the chains that the probe has entered.
	path []string
}

// walk returns accept, drop or return. It skips a rule that it cannot decide.
func (t *tracer) walk(c *foreignChain, depth int) expr.VerdictKind {
	if c == nil || c.unreadable || depth > maxJumps {
		t.doubt = true
		return expr.VerdictReturn
	}
	t.path = append(t.path, c.name)
	for _, rule := range c.rules {
		verdict, decided := t.evaluate(c.table, rule)
		kind := verdict.Kind
		if kind == expr.VerdictJump || kind == expr.VerdictGoto {
			kind = t.walk(c.table.chain(verdict.Chain), depth+1)
			if kind == expr.VerdictReturn && verdict.Kind == expr.VerdictJump {
				continue
			}
		}
		switch {
		case kind == expr.VerdictContinue:
		case decided:
			return kind
		case kind != expr.VerdictDrop:
			t.doubt = true
		}
	}
	return expr.VerdictReturn
}
