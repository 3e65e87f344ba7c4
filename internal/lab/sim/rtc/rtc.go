// Package rtc models a video call that adapts as libwebrtc's does: a
// delay-gradient controller with loss control (draft-ietf-rmcat-gcc), start-up
// probes, key frames, retransmission and forward error correction.
//
// The constants are libwebrtc's defaults. Rates are bits a second. The model
// reads no clock and is not safe for concurrent use.
package rtc

import "time"

const (
	ms = time.Millisecond

	// FeedbackEvery is how often a receiver lists the packets that have arrived.
	FeedbackEvery = 50 * ms
	// VoiceEvery and VoiceBytes describe Opus at a talker's rate.
	VoiceEvery, VoiceBytes = 20 * ms, 80 + headerBytes

	frameEvery = time.Second / 30
	// headerBytes are RTP's, its extensions and the authentication tag.
	headerBytes, maxPayload = 34, 1166
)

// A Kind is what a packet carries.
type Kind uint8

// The kinds of packet.
const (
	Voice Kind = iota
	Picture
	// Parity stands in for any one packet of its frame.
	Parity
	Padding
)

// A Packet is one RTP packet.
type Packet struct {
	// Seq counts all of a sender's packets, whatever their kind.
	Seq   int
	Kind  Kind
	Bytes int
	// Frame is the picture that the packet is part of.
	Frame Frame
}

// A Frame is one picture. It can be shown after the one before it, or at once if it is a key frame.
type Frame struct {
	Number, Packets int
	Key             bool
	CapturedAt      time.Duration
}

// An Arrival is when the packet with a sequence number came.
type Arrival struct {
	Seq int
	At  time.Duration
}

// Feedback is what a receiver tells the sender.
type Feedback struct {
	Arrivals []Arrival
	// Shown is the number of the last frame shown.
	Shown int
	// WantsKey asks for a key frame.
	WantsKey bool
}
