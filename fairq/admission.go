package fairq

import (
	"slices"
	"time"
)

const (
	// firstCredit gives a new flow priority for a request or a handshake.
	firstCredit = 2 * MaxPacket
	// creditSpan is how much of its allowance a flow can save or owe: enough
	// for a video key frame.
	creditSpan = time.Second
	// admittedShare is the part of the link that flows may be admitted to. The link's
	// rate is a cautious forecast and pays for headers, so this is about two thirds of the real one.
	admittedShare = 0.8
	// starvingShare is the part of the link at which reserves leave the rest too little.
	starvingShare = 0.9
	// maxAdmitted bounds the work for each packet.
	maxAdmitted = 16
	// A flow's reserve may exceed its own average by reserveMargin. It starts a trial with less.
	reserveMargin, trialMargin = 1.5, 1.25
	// reserveDrift is how much a reserve may change in a second. A call ramps up
	// by 8% a second (WebRTC's GCC), and a congestion window far faster.
	reserveDrift = 0.1
	// A bulk flow's rate is measured for minTrialWait before a trial, and twice as
	// long after each failure, up to maxTrialWait.
	minTrialWait = 100 * time.Millisecond
	maxTrialWait = 32 * minTrialWait
	// standingWait is the wait that shows a standing queue. A transfer that has one loses under transferLoss.
	standingWait = minTrialWait / 4
	transferLoss = 0.03
	// A trial is passed when the flow's queue empties between minTrialWait and maxTrial.
	maxTrial = 5 * minTrialWait
)

// A class is how a flow is served.
//
//	From      To        When
//	sparse    bulk      Its credit runs out.
//	bulk      sparse    It has earned credit again.
//	bulk      onTrial   Its wait is over, and the link has room for its rate.
//	onTrial   admitted  Its queue empties within its credit.
//	onTrial   bulk      It does not, or a faster flow is due a trial.
//	admitted  bulk      Its credit runs out.
type class uint8

const (
	// A sparse flow uses under half of a fair share, or keeps to a rate at which it did.
	sparse class = iota
	// An admitted flow has shown that it does not speed up when it is served first.
	admitted
	// A flow on trial goes before other bulk flows. A transfer then speeds up, and a call does not.
	onTrial
	bulk
)

// A standing is a flow's claim to be served first.
type standing struct {
	class class
	// stream is set once the flow has sent a large TCP segment. TCP is known to take what it is given, so it gets no reserve.
	stream bool
	// credit is how far the flow is under its allowance, as of spentAt, when
	// the sparse allowance stood at allowance.
	credit, allowance float64
	spentAt           time.Duration
	// reserve is a rate at which the flow earns credit whatever the link does.
	reserve float64
	// The flow has offered measured bytes and been served served since measuredFrom, which each change of class renews.
	measured, served        float64
	measuredFrom, trialWait time.Duration
}

func (s *standing) hasPriority() bool { return s.class <= admitted }

// admission decides which flows have priority.
type admission struct {
	// rate is the link's, in bytes a second.
	rate float64
	// share is the part of all traffic that a typical byte's flow offers: 1/n
	// among n equal flows, however many small ones there are beside them.
	share float64
	// reserved is the traffic of flows that have priority without being sparse, and offered all the rest.
	offered, reserved average
	// allowance is all that a sparse flow could have sent by now.
	allowance float64
	now       time.Duration

	// Only one flow is on trial, so that nothing keeps it from speeding up.
	trial    *flow
	admitted []*flow
}

// sparseRate is half of a fair share of what reserves leave, which keeps equal downloads well clear of it.
func (a *admission) sparseRate() float64 {
	return max(a.rate-a.reserved.rate(a.now), (1-starvingShare)*a.rate) * a.share / 2
}

// isAlone reports whether a flow offers nearly all of the traffic.
func (a *admission) isAlone(f *flow) bool {
	return f.offered.rate(a.now) > starvingShare*(a.offered.rate(a.now)+a.reserved.rate(a.now))
}

// admittedRate is what the admitted flows send.
func (a *admission) admittedRate() (rate float64) {
	for _, f := range a.admitted {
		rate += f.offered.rate(a.now)
	}
	return rate
}

func (a *admission) newStanding() standing {
	return standing{credit: firstCredit, allowance: a.allowance, spentAt: a.now, trialWait: minTrialWait}
}

func (a *admission) accrue(now time.Duration) {
	if now > a.now {
		a.allowance += a.sparseRate() * min(now-a.now, creditSpan).Seconds()
		a.now = now
	}
}

// offer takes a packet that is about to join a flow's queue.
func (a *admission) offer(f *flow, bytes int) {
	const agility = 4 // the share settles in a quarter of rateMemory
	f.offered.add(a.now, bytes)
	if f.hasPriority() && f.reserve > a.sparseRate() && f.offered.rate(a.now) > a.sparseRate() {
		a.reserved.add(a.now, bytes)
	} else {
		a.offered.add(a.now, bytes)
		a.share += (min(f.offered.bytes/a.offered.bytes, 1) - a.share) * min(agility*float64(bytes)/a.offered.bytes, 1)
	}

	a.spend(f, 0)
	switch elapsed := a.now - f.measuredFrom; {
	case f.class == onTrial && elapsed > maxTrial:
		a.demote(f)
	case f.class == onTrial && elapsed >= minTrialWait && f.head == nil:
		// The average of a young flow has yet to reach its rate.
		f.offered.bytes = max(f.offered.bytes, f.measured*float64(rateMemory)/float64(elapsed))
		a.move(f, admitted)
	case f.class == bulk && f.head == nil && f.credit >= firstCredit:
		a.move(f, sparse)
	case f.class == bulk && !f.stream && elapsed >= f.trialWait:
		a.considerTrial(f, f.measured/elapsed.Seconds())
	}
	f.measured += float64(bytes)
}

// considerTrial judges a bulk flow by what it offered while it waited. A transfer
// behind a standing queue offers what it is served. A call offers its own rate.
func (a *admission) considerTrial(f *flow, rate float64) {
	overloads := f.measured-f.served > rate*standingWait.Seconds()+transferLoss*f.measured
	likelyCall := overloads || f.trialWait == minTrialWait
	switch stands := f.head != nil && a.now-f.head.at > standingWait; {
	case stands && !overloads:
		f.trialWait = min(2*f.trialWait, maxTrialWait)
	case !stands:
		f.trialWait = max(f.trialWait/2, minTrialWait)
	}
	room := admittedShare*a.rate - a.admittedRate()
	reserve := min(trialMargin*rate, room)
	due := likelyCall && rate <= room && a.hasSeat()
	if !due || (a.trial != nil && a.trial.reserve >= reserve && a.now-a.trial.measuredFrom <= maxTrial) {
		a.move(f, bulk)
		return
	}
	if a.trial != nil {
		a.move(a.trial, bulk)
	}
	a.move(f, onTrial)
	f.reserve, f.credit = reserve, float64(f.bytes)+firstCredit+reserve*minTrialWait.Seconds()
}

// hasSeat reports whether another flow can be admitted, if need be in place of one that has ended.
func (a *admission) hasSeat() bool {
	if i := slices.IndexFunc(a.admitted, func(f *flow) bool { return f.offered.rate(a.now) == 0 }); i >= 0 {
		a.move(a.admitted[i], sparse)
	}
	return len(a.admitted) < maxAdmitted
}

func (a *admission) move(f *flow, to class) {
	switch f.class {
	case onTrial:
		a.trial = nil
	case admitted:
		a.admitted = slices.DeleteFunc(a.admitted, func(other *flow) bool { return other == f })
	default:
	}
	switch f.class, f.measured, f.served, f.measuredFrom = to, 0, 0, a.now; to {
	case onTrial:
		a.trial = f
	case admitted:
		a.admitted = append(a.admitted, f)
	case bulk:
		f.credit, f.reserve, f.run = min(f.credit, 0), 0, run{}
	default:
	}
}

func (a *admission) demote(f *flow) {
	switch {
	case f.class == sparse:
	case f.class == admitted && a.now-f.measuredFrom > maxTrialWait:
		f.trialWait = minTrialWait // it kept its place for long, so it may well be a call
	default:
		f.trialWait = min(4*f.trialWait, maxTrialWait)
	}
	a.move(f, bulk)
}

// spend brings a flow's credit and reserve up to date, and takes bytes from the credit.
func (a *admission) spend(f *flow, bytes int) {
	elapsed := (a.now - f.spentAt).Seconds()
	limit := max(max(a.sparseRate(), f.reserve)*creditSpan.Seconds(), firstCredit)
	if f.class == onTrial {
		limit = max(limit, f.credit)
	}
	f.credit = min(f.credit+max(a.allowance-f.allowance, f.reserve*elapsed), limit)
	f.credit = max(f.credit-float64(bytes), min(f.credit, -limit))
	f.allowance, f.spentAt, f.served = a.allowance, a.now, f.served+float64(bytes)
	if f.class != bulk && f.credit < 0 {
		a.demote(f)
	}
	if !f.hasPriority() || f.stream {
		return
	}
	// A reserve outlasts a fade, but shrinks while it leaves bulk flows nothing.
	switch drift := reserveDrift * min(elapsed, 1); {
	case a.reserved.rate(a.now) > starvingShare*a.rate:
		f.reserve *= 1 - drift
	case f.class == admitted && f.reserve < admittedShare*a.rate-a.admittedRate()+f.offered.rate(a.now),
		f.isCall() && f.reserve < admittedShare*a.rate-a.admittedRate():
		f.reserve *= 1 + drift
	}
	f.reserve = min(max(f.reserve, a.sparseRate()), reserveMargin*f.offered.rate(a.now))
}
