package dnsproxy

import (
	"slices"

	"golang.org/x/net/dns/dnsmessage"
)

// maxDatagram is the largest UDP message that EDNS recommends (RFC 6891).
const maxDatagram = 4096

// A query is a client's message, and the parts of it that a reply repeats.
type query struct {
	raw      []byte
	header   dnsmessage.Header
	question dnsmessage.Question
	// opt is the header of its EDNS record, or nil.
	opt *dnsmessage.ResourceHeader
}

func parseQuery(raw []byte) (q query, ok bool) {
	var parser dnsmessage.Parser
	header, err := parser.Start(raw)
	if err != nil || header.Response {
		return query{}, false
	}
	question, err := parser.Question()
	if err != nil {
		return query{}, false
	}
	return query{raw, header, question, findOPT(&parser)}, true
}

// findOPT leaves it to the server to judge records that do not parse.
func findOPT(parser *dnsmessage.Parser) *dnsmessage.ResourceHeader {
	if parser.SkipAllQuestions() != nil || parser.SkipAllAnswers() != nil || parser.SkipAllAuthorities() != nil {
		return nil
	}
	for {
		header, err := parser.AdditionalHeader()
		if err == nil && header.Type == dnsmessage.TypeOPT {
			return &header
		}
		if err != nil || parser.SkipAdditional() != nil {
			return nil
		}
	}
}

// isLookup excludes updates and zone transfers, which a server may grant to the
// relay's address but does not mean for its clients.
func (q query) isLookup() bool {
	const typeIXFR = 251
	return q.header.OpCode == 0 && q.question.Type != dnsmessage.TypeAXFR && q.question.Type != typeIXFR
}

// emptyReply has no answers, so it is about the size of the query. It has an
// OPT record if the query has one (RFC 6891, section 6.1.1).
func (q query) emptyReply(code dnsmessage.RCode, truncated bool) []byte {
	reply := dnsmessage.Message{Questions: []dnsmessage.Question{q.question}, Header: dnsmessage.Header{
		ID: q.header.ID, Response: true, OpCode: q.header.OpCode, RCode: code, Truncated: truncated,
		RecursionDesired: q.header.RecursionDesired, RecursionAvailable: true, CheckingDisabled: q.header.CheckingDisabled,
	}}
	if q.opt != nil {
		opt := dnsmessage.Resource{Body: &dnsmessage.OPTResource{}}
		_ = opt.Header.SetEDNS0(maxDatagram, code, q.opt.DNSSECAllowed()) // It never fails.
		reply.Additionals = append(reply.Additionals, opt)
	}
	packed, _ := reply.Pack() // A name that cannot be written back gets no reply.
	return packed
}

// isAnsweredBy reports whether reply answers the query as it was sent under id.
// The name, type and class must match too (RFC 5452, section 9.1).
func (q query) isAnsweredBy(reply []byte, id uint16) bool {
	var parser dnsmessage.Parser
	header, err := parser.Start(reply)
	if err != nil || !header.Response || header.ID != id {
		return false
	}
	echoed, err := parser.Question()
	return err == nil && echoed.Type == q.question.Type && echoed.Class == q.question.Class && sameName(echoed.Name, q.question.Name)
}

// sameName ignores the case of ASCII letters, and of no others (RFC 4343).
func sameName(a, b dnsmessage.Name) bool {
	lower := func(c byte) byte {
		if c >= 'A' && c <= 'Z' {
			return c - 'A' + 'a'
		}
		return c
	}
	return slices.EqualFunc(a.Data[:a.Length], b.Data[:b.Length], func(x, y byte) bool { return lower(x) == lower(y) })
}
