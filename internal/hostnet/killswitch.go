package hostnet

const killSwitchChain = "kill-switch"

// blockLeaks is the kill switch. It mirrors the routing rules: the longest
// prefix decides, and the tunnel wins a tie.
func (r clientRules) blockLeaks() *chain {
	c := &chain{name: killSwitchChain}
	c.add(outOn(r.device.name), accept())
	c.add(inOn(r.device.name), accept())
	c.add(outOn("lo"), accept())
	c.add(marked(Mark), accept())
	c.add(marked(pauseMark), accept())
	c.add(neighbourDiscovery(), accept())
	for _, name := range r.nested() {
		c.add(outOn(name), accept())
	}
	if len(r.dns) > 0 {
		r.blockLookups(c)
	}
	for _, p := range onLink {
		c.add(to(p), accept())
	}
	c.add(to(linkLocal6), accept())
	for bits := 128; bits >= 0; bits-- {
		for _, p := range r.prefixes {
			if p.Bits() == bits {
				c.refuse(prohibited, to(p))
			}
		}
		for _, lan := range r.connected {
			if lan.Prefix.Bits() == bits {
				c.add(outOn(lan.Interface), to(lan.Prefix), accept())
			}
		}
	}
	return c
}
