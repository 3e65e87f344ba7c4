package tunnel

import (
	"context"

	"sprouttunnel/internal/direct"
	"sprouttunnel/internal/session/links"
)

func (cl *client) goDirectWhenDown(ctx context.Context) {
	cl.direct.Run(ctx, direct.Client{Facts: cl.directFacts, Probe: cl.probePaths, Set: cl.host.Load().SetDirect, Changed: cl.onActivity}, cl.log)
}

// directFacts rules out a link at its data cap, since only the tunnel enforces that.
func (cl *client) directFacts() (possible, relayAnswers bool) {
	link := cl.host.Load().WayOut()
	possible = cl.settings.Load().Client.DirectWhenDown && link != "" && !cl.limits().Withholds(link) && cl.limits().Of(link) != links.CallsOnly
	cl.relay.mu.Lock()
	defer cl.relay.mu.Unlock()
	return possible, cl.session.Answers()
}
