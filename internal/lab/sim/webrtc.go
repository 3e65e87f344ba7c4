package sim

import (
	"cmp"
	"math/rand/v2"
	"time"

	"sprouttunnel/internal/lab/sim/rtc"
)

// feedbackBytes is the size of feedback that lists no packet. Each one adds a byte.
const feedbackBytes = 44

// A webRTC is a call with a picture one way and a voice both ways, all on one flow.
type webRTC struct {
	world    *world
	load     Load
	id       int
	way      way // of the picture
	sender   *rtc.Sender
	receiver *rtc.Receiver
	// contents holds what the packets on their way say, by the number in their payload.
	contents map[uint64]any
	numbered uint64

	voiceAt, feedbackAt time.Duration
}

func (w *world) addWebRTC(l Load, dir way) {
	c := &webRTC{world: w, load: l, id: len(w.flows) + 1, way: dir, contents: map[uint64]any{}}
	rng := rand.New(rand.NewPCG(w.rng.Uint64(), 0))
	start := l.Start + time.Duration(rng.Int64N(int64(rtc.VoiceEvery)))
	c.voiceAt, c.feedbackAt = start+time.Duration(rng.Int64N(int64(rtc.VoiceEvery))), start+rtc.FeedbackEvery
	meters := w.paths[dir].meters
	c.sender = rtc.NewSender(start, 1e6*cmp.Or(l.Mbps, videoMbps), rng, func(p rtc.Packet) {
		if p.Kind == rtc.Voice {
			meters.Picture.Count(w.now, int(c.sender.PictureRate()/8*rtc.VoiceEvery.Seconds()))
			c.sendVoice(dir, p)
		} else {
			c.send(dir, p.Bytes, p)
		}
	})
	c.receiver = rtc.NewReceiver(start, func(f rtc.Frame) { meters.Picture.Arrived(f.CapturedAt, w.now, 0) })
	w.flows = append(w.flows, c)
}

func (c *webRTC) deadline() time.Duration {
	if at := min(c.sender.Deadline(), c.voiceAt, c.feedbackAt); at < c.load.end() {
		return at
	}
	return never
}

func (c *webRTC) tick() {
	now := c.world.now
	if c.sender.Tick(now); now >= c.voiceAt {
		c.voiceAt += rtc.VoiceEvery
		c.sendVoice(c.way.reverse(), rtc.Packet{Kind: rtc.Voice})
	}
	if now >= c.feedbackAt {
		c.feedbackAt += rtc.FeedbackEvery
		f := c.receiver.Feedback(now)
		c.send(c.way.reverse(), min(feedbackBytes+len(f.Arrivals), maxStreamPayload), f)
	}
}

func (c *webRTC) sendVoice(dir way, p rtc.Packet) {
	c.world.paths[dir].meters.Call.Sent(c.world.now)
	c.send(dir, rtc.VoiceBytes, p)
}

func (c *webRTC) send(dir way, bytes int, content any) {
	c.numbered++
	c.contents[c.numbered] = content
	p := c.world.scratch[:udpHeader+bytes]
	putHeaders(p, dir, c.id, protoUDP, 0)
	be.PutUint64(p[udpHeader:], uint64(c.world.now))
	be.PutUint64(p[udpHeader+8:], c.numbered)
	c.world.send(dir, p)
}

func (c *webRTC) receive(dir way, p []byte) {
	now, number := c.world.now, be.Uint64(p[udpHeader+8:])
	content := c.contents[number]
	delete(c.contents, number)
	switch content := content.(type) {
	case rtc.Feedback:
		c.sender.Receive(now, content)
	case rtc.Packet:
		if content.Kind == rtc.Voice {
			c.world.paths[dir].meters.Call.Arrived(time.Duration(be.Uint64(p[udpHeader:])), now, content.Bytes)
		}
		if dir == c.way {
			c.receiver.Receive(now, content)
		}
	}
}
