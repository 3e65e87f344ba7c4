package history

import (
	"math"
	"time"

	"sprouttunnel/internal/status"
)

const (
	// lateDelay is the one-way delay, in seconds, from which a second of a call is
	// bad. With the rest of the path and the codec, it nears the 400 ms of ITU-T G.114.
	lateDelay = 0.25
	// heavyLoss is the share lost in a second that a codec can no longer conceal.
	heavyLoss = 0.05
	// transferRate, in bits a second, is the least traffic beside a call that counts as a transfer.
	transferRate = 100_000
	// maxRepairCredit is the packets by which repair may run ahead of the count of losses.
	maxRepairCredit = 3
)

// A Cause says whose fault a bad moment was.
type Cause string

// The causes. The words in text.go define them.
const (
	CauseNoLink    Cause = "no_link"
	CausePortal    Cause = "portal"
	CauseRelay     Cause = "relay"
	CauseSilence   Cause = "silence"
	CauseMove      Cause = "move"
	CauseComputer  Cause = "computer"
	CauseCompeting Cause = "competing"
	CauseDistance  Cause = "distance"
	CauseTransfer  Cause = "transfer"
	CauseSlowLink  Cause = "slow_link"
	CauseLoss      Cause = "loss"
)

// A second is how a call fared between two snapshots.
type second struct {
	send, receive leg
	link          string
	// cause is empty if the second was good.
	cause Cause
}

// A leg is one direction of a second. Delays are one way, in seconds.
type leg struct {
	baseDelay, delay, worstDelay float64
	loss                         float64
	// competing is traffic from outside the tunnel, and transfer traffic inside it.
	competing, transfer bool
}

func (l leg) late() bool { return l.worstDelay >= lateDelay }
func (l leg) bad() bool  { return l.late() || l.loss >= heavyLoss }

// A judge finds out how each second of a call went.
type judge struct {
	sendLoss, receiveLoss lossBalance
	movedAt               time.Time
	// silentCause is that of the last second, if nothing arrived in it.
	silentCause Cause
}

// A lossBalance is the packets lost less those repaired. Either may be counted a second before the other.
type lossBalance float64

// settle returns the share of a second's packets that stayed lost.
func (b *lossBalance) settle(linkLoss float64, packets uint64, repaired float64) float64 {
	balance := float64(*b) + linkLoss*float64(packets) - repaired
	*b = lossBalance(max(min(balance, 0), -maxRepairCredit))
	return min(max(balance, 0)/float64(max(packets, 1)), 1)
}

func (j *judge) second(at time.Time, last, next status.Snapshot) second {
	was, is := relayOf(last), relayOf(next)
	sec := second{link: activeLink(is)}
	sec.send, sec.receive = legs(was, is)
	if _, moved := move(last, next); moved {
		j.movedAt = at
	}
	sent, expired := rise(was.Send.Packets, is.Send.Packets), rise(was.Drops["expired"], is.Drops["expired"])
	resent, recovered := float64(rise(was.Repair.Resent, is.Repair.Resent)), float64(rise(was.Repair.Recovered, is.Repair.Recovered))
	sec.send.loss = j.sendLoss.settle(sec.send.loss, sent, resent*(1-sec.send.loss)) // The link loses repairs too.
	sec.receive.loss = j.receiveLoss.settle(sec.receive.loss, rise(was.Receive.Packets, is.Receive.Packets), recovered)
	// The queue drops a call's packets when the link has no room for them in time.
	shed := float64(expired) / float64(max(sent+expired, 1))
	sec.send.loss = min(sec.send.loss+shed, 1)

	afterSilence := j.silentCause
	j.silentCause = ""
	if is.State != status.StateConnected || is.Receive.Bytes == was.Receive.Bytes {
		sec.send.loss, sec.receive.loss = 1, 1
		j.silentCause = whySilent(next)
	}
	worse := sec.receive
	if !worse.bad() || (sec.send.late() && sec.send.worstDelay > worse.worstDelay) {
		worse = sec.send
	}
	switch overflows := func(s status.Snapshot) uint64 { return s.Drops["socket_overflow"] + s.Drops["interface_overflow"] }; {
	case !worse.bad():
	case j.silentCause != "":
		sec.cause = j.silentCause
	case at.Sub(j.movedAt) <= time.Second:
		sec.cause = CauseMove
	case afterSilence != "":
		sec.cause = afterSilence
	case overflows(next) > overflows(last):
		sec.cause = CauseComputer
	default:
		sec.cause = worse.cause(shed >= heavyLoss)
	}
	return sec
}

func (l leg) cause(shed bool) Cause {
	switch {
	case l.competing:
		return CauseCompeting
	case !l.late() && !shed:
		return CauseLoss
	case l.late() && l.baseDelay > l.worstDelay/2:
		return CauseDistance
	case l.transfer:
		return CauseTransfer
	}
	return CauseSlowLink
}

// whySilent blames the relay only if several links agree. With one, the two cannot be told apart.
func whySilent(s status.Snapshot) Cause {
	relay := relayOf(s)
	switch {
	case len(s.Portals) > 0:
		return CausePortal
	case len(relay.Paths) == 0:
		return CauseNoLink
	case len(relay.Paths) > 1 && relay.State != status.StateConnected:
		return CauseRelay
	}
	return CauseSilence
}

// legs takes the best of the paths that carried the call, since its first copy to arrive counts.
func legs(was, is status.Peer) (send, receive leg) {
	send, receive = leg{worstDelay: math.Inf(1)}, leg{worstDelay: math.Inf(1)}
	for _, path := range is.Paths {
		before, _ := pathNamed(was, path.Name)
		heard := path.Receive.Packets != before.Receive.Packets
		if copies := path.State == pathCalls || path.State == pathBonded; path.State != pathActive && (!copies || !heard) {
			continue
		}
		out, in := used(before.Send, path.Send), used(before.Receive, path.Receive)
		send.keepBetter(newLeg(path.MinRTTSeconds, path.Send, out.lostBytes, out.bytes))
		if heard || len(is.Paths) == 1 || is.Receive.Packets == was.Receive.Packets {
			receive.keepBetter(newLeg(path.MinRTTSeconds, path.Receive, in.lostBytes, in.bytes+in.lostBytes))
		}
	}
	var sending, receiving float64
	for _, c := range is.Conversations {
		if c.CallSeconds == 0 {
			sending, receiving = sending+c.SendBitsPerSecond, receiving+c.ReceiveBitsPerSecond
		}
	}
	send.transfer, receive.transfer = sending >= transferRate && sending > receiving/10, receiving >= transferRate && receiving > sending/10
	for _, l := range []*leg{&send, &receive} {
		if math.IsInf(l.worstDelay, 1) {
			*l = leg{}
		}
	}
	return send, receive
}

func newLeg(minRTT float64, d status.Direction, lost, offered uint64) leg {
	base := minRTT / 2
	return leg{
		baseDelay: base, delay: base + queueDelay(d), worstDelay: base + d.PeakQueueDelaySeconds,
		loss: min(float64(lost)/float64(max(offered, 1)), 1), competing: d.Competing,
	}
}

func (l *leg) keepBetter(other leg) {
	loss := other.loss
	if !math.IsInf(l.worstDelay, 1) {
		loss *= l.loss // A packet is lost only if both copies are.
	}
	if other.worstDelay < l.worstDelay {
		*l = other
	}
	l.loss = loss
}
