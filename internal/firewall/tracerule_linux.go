package firewall

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A truth is whether a probe meets a condition.
type truth int

const (
	no truth = iota
	undecided
	yes
)

func truthOf(holds bool) truth {
	if holds {
		return yes
	}
	return no
}

func (t truth) invertedIf(invert bool) truth {
	if invert {
		return yes - t
	}
	return t
}

// registers are those of nftables, as 32-bit words. A word that holds
// something we cannot know is nil.
type registers [16][]byte

func (r *registers) from(register uint32) [][]byte {
	word := int(register) - unix.NFT_REG32_00
	if register <= unix.NFT_REG_MAX {
		word = 4 * (int(register) - unix.NFT_REG_1)
	}
	if word < 0 || word > len(r) {
		return nil
	}
	return r[word:]
}

// store takes nil for an unknown value.
func (r *registers) store(register uint32, value []byte) {
	words := r.from(register)
	if value == nil {
		clear(words)
	}
	padded := append(slices.Clone(value), make([]byte, -len(value)&3)...)
	copy(words, slices.Collect(slices.Chunk(padded, 4)))
}

func (r *registers) load(register uint32, size int) []byte {
	var value []byte
	for _, word := range r.from(register) {
		if value = append(value, word...); word == nil || len(value) >= size {
			break
		}
	}
	if size == 0 || len(value) < size {
		return nil
	}
	return value[:size]
}

// take is load for a value's last use. The library omits the expressions that it
// does not know, and a comparison after one must not see an older value.
func (r *registers) take(register uint32, size int) []byte {
	defer r.store(register, nil)
	return r.load(register, size)
}

// evaluate returns what a rule does with the probe, and whether the rule surely applies.
func (t *tracer) evaluate(table *foreignTable, rule []expr.Any) (verdict expr.Verdict, decided bool) {
	var regs registers
	applies := yes
	verdict.Kind = expr.VerdictContinue
	for _, e := range rule {
		if applies = min(applies, t.execute(e, &regs, table, &verdict)); applies == no {
			return expr.Verdict{Kind: expr.VerdictContinue}, true
		}
	}
	return verdict, applies == yes
}

func (t *tracer) execute(e expr.Any, regs *registers, table *foreignTable, verdict *expr.Verdict) truth {
	switch e := e.(type) {
	case *expr.Meta:
		if e.SourceRegister {
			t.remarked = t.remarked || e.Key == expr.MetaKeyMARK
		} else {
			regs.store(e.Register, t.meta(e.Key))
		}
	case *expr.Ct:
		regs.store(e.Register, t.connection(e.Key))
	case *expr.Payload:
		regs.store(e.DestRegister, t.payload(e))
	case *expr.Fib:
		regs.store(e.Register, t.route(e))
	case *expr.Immediate:
		regs.store(e.Register, e.Data)
	case *expr.Bitwise:
		regs.store(e.DestRegister, bitwise(regs.load(e.SourceRegister, int(e.Len)), e))
	case *expr.Cmp:
		if e.Op == expr.CmpOpGte { // The upper bound follows.
			return compares(regs.load(e.Register, len(e.Data)), e.Op, e.Data)
		}
		return compares(regs.take(e.Register, len(e.Data)), e.Op, e.Data)
	case *expr.Range:
		value := regs.take(e.Register, len(e.FromData))
		return min(compares(value, expr.CmpOpGte, e.FromData), compares(value, expr.CmpOpLte, e.ToData)).invertedIf(e.Op == expr.CmpOpNeq)
	case *expr.Lookup:
		return lookUp(e, regs, table, verdict)
	case *expr.Match:
		return t.extension(e)
	case *expr.Limit:
		return truthOf(!e.Over)
	case *expr.Verdict:
		*verdict = *e
	case *expr.Reject:
		verdict.Kind = expr.VerdictDrop
	case *expr.Queue:
		verdict.Kind = expr.VerdictAccept
		return undecided
	case *expr.Target:
		switch e.Name {
		case "REJECT":
			verdict.Kind = expr.VerdictDrop
		case "NFQUEUE":
			verdict.Kind = expr.VerdictAccept
			return undecided
		case "MARK", "CONNMARK":
			t.remarked = true
		}
	case *expr.Counter, *expr.Log, *expr.Objref:
	default:
		*regs = registers{}
		return undecided
	}
	return yes
}

func bitwise(value []byte, e *expr.Bitwise) []byte {
	if value == nil || len(e.Mask) != len(value) || len(e.Xor) != len(value) {
		return nil
	}
	value = masked(value, e.Mask)
	for i := range value {
		value[i] ^= e.Xor[i]
	}
	return value
}

func compares(value []byte, op expr.CmpOp, operand []byte) truth {
	if value == nil {
		return undecided
	}
	order := bytes.Compare(value, operand)
	return truthOf(map[expr.CmpOp]bool{
		expr.CmpOpEq: order == 0, expr.CmpOpNeq: order != 0,
		expr.CmpOpLt: order < 0, expr.CmpOpLte: order <= 0,
		expr.CmpOpGt: order > 0, expr.CmpOpGte: order >= 0,
	}[op])
}

func lookUp(e *expr.Lookup, regs *registers, table *foreignTable, verdict *expr.Verdict) truth {
	elements, read := table.sets[e.SetName]
	if read && len(elements) == 0 {
		return truthOf(e.Invert)
	}
	var key []byte
	if read {
		key = regs.take(e.SourceRegister, len(elements[0].Key))
	}
	givesVerdict := e.IsDestRegSet && e.DestRegister == unix.NFT_REG_VERDICT
	if e.IsDestRegSet {
		regs.store(e.DestRegister, nil)
	}
	if key == nil {
		if givesVerdict {
			verdict.Kind = expr.VerdictAccept
		}
		return undecided
	}
	element := findElement(elements, key)
	if element != nil && givesVerdict && len(element.Val) >= 8 {
		// The library leaves a verdict as two netlink attributes, the code and the chain.
		verdict.Kind = expr.VerdictKind(int32(binary.BigEndian.Uint32(element.Val[4:])))
		verdict.Chain = cString(element.Val[min(12, len(element.Val)):])
	}
	return truthOf(element != nil).invertedIf(e.Invert)
}

// findElement reads the three forms of a set: single keys, intervals that each
// end at a marked key, and concatenations of ranges.
func findElement(elements []nftables.SetElement, key []byte) *nftables.SetElement {
	var below *nftables.SetElement
	intervals := false
	for i, e := range elements {
		intervals = intervals || e.IntervalEnd
		switch order := bytes.Compare(e.Key, key); {
		case order == 0 && !e.IntervalEnd, e.KeyEnd != nil && wordsBetween(e.Key, key, e.KeyEnd):
			return &elements[i]
		case order > 0:
		case below == nil, bytes.Compare(e.Key, below.Key) > 0, bytes.Equal(e.Key, below.Key) && !e.IntervalEnd:
			below = &elements[i]
		}
	}
	if !intervals || below == nil || below.IntervalEnd {
		return nil
	}
	return below
}

func wordsBetween(low, value, high []byte) bool {
	for at := 0; at+4 <= min(len(low), len(value), len(high)); at += 4 {
		if word := value[at : at+4]; bytes.Compare(word, low[at:at+4]) < 0 || bytes.Compare(word, high[at:at+4]) > 0 {
			return false
		}
	}
	return true
}
