package session

import (
	"fmt"
	"math"
	"strings"
	"time"

	"sprouttunnel/internal/congestion"
	"sprouttunnel/internal/secure"
	"sprouttunnel/internal/session/fields"
)

// Version is the protocol version that this build speaks.
const Version = 1

// The tags of a handshake's fields.
const (
	tagAssociation byte = 1 + iota
	tagCiphers
	tagRekeyInterval
	tagController
	tagProfile
	tagConfidence
	tagDelayBudget
	tagDelta
	tagWindow
	tagKeyID
	tagCipher
	tagRefusal
	tagReason
	tagFeatures
	tagPath

	tagLane = fields.Critical
)

// A hello offers features, a bit each, and the welcome echoes those that the association has.
const (
	// featureMultipath is repair and several paths.
	featureMultipath uint64 = 1 << iota
	// featurePeriodic lets the report of periodic traffic wait.
	featurePeriodic
	// featureCallLane is a second port for real-time flows.
	featureCallLane

	allFeatures = featureMultipath | featurePeriodic | featureCallLane
)

// A RefusalCode is the kind of a Refusal. The values are on the wire.
type RefusalCode byte

// The reasons for which a relay refuses a client whose key it knows.
const (
	RefusedVersion RefusalCode = 1 + iota
	RefusedSettings
	RefusedFeature
	RefusedKeyInUse
)

// A Refusal is a relay's authenticated "no".
type Refusal struct {
	Code RefusalCode
	// Reason is the relay's own words, in printable ASCII.
	Reason string
}

func (r *Refusal) Error() string { return "the relay refuses this client: " + r.Reason }

func refuse(code RefusalCode, format string, args ...any) *Refusal {
	return &Refusal{Code: code, Reason: printable(fmt.Sprintf(format, args...))}
}

// printable keeps the other end's text from steering a terminal or a log.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text)
}

// A hello is the initiation's payload.
type hello struct {
	lane          Lane
	association   uint64 // the one to continue, or zero
	ciphers       uint64 // a bit for each secure.Cipher on offer
	rekeyInterval time.Duration
	settings      congestion.Settings
	features      uint64
	path          PathID
}

// fastCiphers returns a bit for each cipher that suits this processor.
func fastCiphers() uint64 {
	if secure.HasAES() {
		return 1<<secure.ChaCha20Poly1305 | 1<<secure.AES256GCM
	}
	return 1 << secure.ChaCha20Poly1305
}

func (h hello) encode() []byte {
	b := fields.AppendNumber([]byte{Version}, tagLane, uint64(h.lane))
	b = fields.AppendNumber(b, tagAssociation, h.association)
	b = fields.AppendNumber(b, tagCiphers, h.ciphers)
	b = fields.AppendNumber(b, tagRekeyInterval, uint64(h.rekeyInterval.Milliseconds()))
	b = fields.AppendText(b, tagController, h.settings.Controller)
	b = fields.AppendText(b, tagProfile, h.settings.Profile)
	b = fields.AppendNumber(b, tagConfidence, math.Float64bits(h.settings.Confidence))
	b = fields.AppendNumber(b, tagDelayBudget, uint64(h.settings.DelayBudget.Microseconds()))
	b = fields.AppendNumber(b, tagDelta, math.Float64bits(h.settings.Delta))
	b = fields.AppendNumber(b, tagWindow, uint64(h.settings.Window))
	b = fields.AppendNumber(b, tagFeatures, h.features)
	return fields.AppendNumber(b, tagPath, uint64(h.path))
}

func parseHello(payload []byte) (hello, *Refusal) {
	if len(payload) > 0 && payload[0] != Version {
		return hello{}, refuse(RefusedVersion, "it speaks protocol version %d and the client version %d: upgrade the older one", Version, payload[0])
	}
	f, err := fields.Parse(payload)
	if err != nil {
		return hello{}, refuse(RefusedFeature, "%v", err)
	}
	h := hello{
		lane:          Lane(min(f.Number(tagLane), uint64(lanes))),
		association:   f.Number(tagAssociation),
		ciphers:       f.Number(tagCiphers),
		rekeyInterval: time.Duration(f.Count(tagRekeyInterval)) * time.Millisecond,
		features:      f.Number(tagFeatures),
		path:          PathID(min(f.Number(tagPath), MaxPaths)),
		settings: congestion.Settings{
			Controller:  f.Text(tagController),
			Profile:     f.Text(tagProfile),
			Confidence:  math.Float64frombits(f.Number(tagConfidence)),
			DelayBudget: time.Duration(f.Count(tagDelayBudget)) * time.Microsecond,
			Delta:       math.Float64frombits(f.Number(tagDelta)),
			Window:      f.Count(tagWindow),
		},
	}
	if err := f.Finish(); err != nil {
		return hello{}, refuse(RefusedFeature, "%v", err)
	}
	return h, nil
}

// validate checks what a client asks for. Only the lab may run its baselines.
func (h hello) validate(lab bool) error {
	if err := h.settings.Validate(); err != nil {
		return err
	}
	if scheme, _ := congestion.Lookup(h.settings.Controller); scheme.LabOnly && !lab {
		return fmt.Errorf("controller %q runs only in the simulator: use one of %s", scheme.Name, strings.Join(congestion.Names(false), ", "))
	}
	if h.rekeyInterval < MinRekeyInterval || h.rekeyInterval > MaxRekeyInterval {
		return fmt.Errorf("rekey interval %v is out of range: use %v to %v", h.rekeyInterval, MinRekeyInterval, MaxRekeyInterval)
	}
	return nil
}

// A welcome is the response's payload, unless that is a refusal.
type welcome struct {
	association uint64 // the hello's if the relay still has it, else a new one
	keyID       secure.KeyID
	cipher      secure.Cipher
	features    uint64
}

func (w welcome) encode() []byte {
	b := fields.AppendNumber([]byte{Version}, tagAssociation, w.association)
	b = fields.AppendNumber(b, tagKeyID, uint64(w.keyID))
	b = fields.AppendText(b, tagCipher, string([]byte{byte(w.cipher)})) // the same size for either
	return fields.AppendNumber(b, tagFeatures, w.features)
}

// encode never makes a response three times the size of the least initiation.
func (r *Refusal) encode() []byte {
	return fields.AppendText(fields.AppendNumber([]byte{Version}, tagRefusal, uint64(r.Code)), tagReason, r.Reason)
}

// parseWelcome reads the answer to a hello that offered the given ciphers. A
// refusal has the same form in every version.
func parseWelcome(payload []byte, ciphers uint64) (welcome, error) {
	f, err := fields.Parse(payload)
	if err != nil {
		return welcome{}, err
	}
	if code := f.Number(tagRefusal); code != 0 {
		return welcome{}, &Refusal{Code: RefusalCode(min(code, math.MaxUint8)), Reason: printable(f.Text(tagReason))}
	}
	association, id, cipher, features := f.Number(tagAssociation), f.Number(tagKeyID), f.Number(tagCipher), f.Number(tagFeatures)
	if err := f.Finish(); err != nil {
		return welcome{}, err
	}
	if payload[0] != Version || association == 0 || id > uint64(secure.MaxKeyID) || ciphers>>cipher&1 == 0 {
		return welcome{}, fields.ErrMalformed
	}
	return welcome{association: association, keyID: secure.KeyID(id), cipher: secure.Cipher(cipher), features: features}, nil
}
