package firewall

import (
	"bytes"
	"encoding/binary"
	"os"
	"slices"
	"strings"
	"unsafe"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"sprouttunnel/internal/nft"
)

// iptables-legacy is invisible to nftables, and older Docker and ufw hosts still
// use it. This file translates its rules, as ip_tables.h and ip6_tables.h lay them out.
const (
	legacyGetInfo    = 64 // IPT_SO_GET_INFO
	legacyGetEntries = 65 // IPT_SO_GET_ENTRIES

	// struct ipt_getinfo
	legacyInfoSize     = 84
	legacyValidHooksAt = 32
	legacyHookStartsAt = 36
	legacySizeAt       = 80
	// struct ipt_get_entries
	legacyLengthAt  = 32
	legacyEntriesAt = 40
	// struct xt_entry_match and xt_entry_target: a size, a name, a revision.
	legacyHeaderSize = 32

	legacyNotIn, legacyNotOut, legacyNotFrom, legacyNotTo, legacyNotProtocol = 0x01, 0x02, 0x08, 0x10, 0x40
)

// A legacyLayout is what differs between struct ipt_entry and ip6t_entry.
type legacyLayout struct {
	family                       nftables.TableFamily
	namesFile                    string
	socketLevel                  uintptr
	addressSize, sourceOffset    int
	flagsAt, targetAt, entrySize int
	gotoFlag                     byte
}

var legacyLayouts = []legacyLayout{
	{nftables.TableFamilyIPv4, "ip_tables_names", unix.SOL_IP, 4, 12, 82, 88, 112, 0x02},
	{nftables.TableFamilyIPv6, "ip6_tables_names", unix.SOL_IPV6, 16, 8, 131, 140, 168, 0x04},
}

// hookNames are the names of iptables' base chains.
var hookNames = [unix.NF_INET_NUMHOOKS]string{"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"}

func readLegacyTables() (tables []*foreignTable) {
	for _, l := range legacyLayouts {
		// Asking for a table that is not in use would create it.
		names, _ := os.ReadFile("/proc/thread-self/net/" + l.namesFile)
		for _, name := range strings.Fields(string(names)) {
			info := make([]byte, legacyInfoSize)
			if !l.ask(legacyGetInfo, name, info) {
				continue
			}
			size := binary.NativeEndian.Uint32(info[legacySizeAt:])
			request := make([]byte, legacyEntriesAt+int(size))
			binary.NativeEndian.PutUint32(request[legacyLengthAt:], size)
			if l.ask(legacyGetEntries, name, request) {
				tables = append(tables, l.parse(name, [legacyInfoSize]byte(info), request[legacyEntriesAt:]))
			}
		}
	}
	return tables
}

// ask fills buf with the kernel's answer about a table.
func (l legacyLayout) ask(option uintptr, table string, buf []byte) bool {
	fd, err := unix.Socket(int(l.family), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	copy(buf, table)
	size := uint32(len(buf))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), l.socketLevel, option, uintptr(unsafe.Pointer(&buf[0])), uintptr(unsafe.Pointer(&size)), 0)
	return errno == 0
}

// parse cuts a table's entries into chains.
func (l legacyLayout) parse(name string, info [legacyInfoSize]byte, entries []byte) *foreignTable {
	t := &foreignTable{name: name, family: l.family, legacy: true}
	starts := map[int]*foreignChain{}
	for hook, hookName := range hookNames {
		if binary.NativeEndian.Uint32(info[legacyValidHooksAt:])&(1<<hook) != 0 {
			c := &foreignChain{table: t, name: hookName}
			if name != "nat" {
				c.hook = nftables.ChainHookRef(nftables.ChainHook(hook))
			}
			starts[int(binary.NativeEndian.Uint32(info[legacyHookStartsAt+4*hook:]))] = c
		}
	}
	jumps := map[*expr.Verdict]int{}
	current := &foreignChain{}
	for at := 0; at+l.entrySize <= len(entries); {
		entry := entries[at:]
		targetAt, size := int(binary.NativeEndian.Uint16(entry[l.targetAt:])), int(binary.NativeEndian.Uint16(entry[l.targetAt+2:]))
		if targetAt < l.entrySize || targetAt+legacyHeaderSize > size || size > len(entry) {
			break
		}
		if starts[at] != nil {
			current = starts[at]
			t.chains = append(t.chains, current)
		}
		at += size
		rule := slices.Concat(l.headerMatches(entry), l.extensions(entry[l.entrySize:targetAt]))
		target, data := cString(entry[targetAt+2:targetAt+legacyHeaderSize-1]), entry[targetAt+legacyHeaderSize:size]
		switch {
		case target == "ERROR": // This names the chain that follows.
			starts[at] = &foreignChain{table: t, name: cString(data)}
			continue
		case target != "" || len(data) < 4:
			rule = append(rule, &expr.Target{Name: target})
		default:
			verdict, to := legacyVerdict(int32(binary.NativeEndian.Uint32(data)), at, entry[l.flagsAt]&l.gotoFlag != 0)
			rule, jumps[verdict] = append(rule, verdict), to
			current.dropPolicy = verdict.Kind == expr.VerdictDrop // A base chain's last entry is its policy.
		}
		current.rules = append(current.rules, rule)
	}
	for verdict, to := range jumps {
		if starts[to] != nil {
			verdict.Chain = starts[to].name
		}
	}
	return t
}

// legacyVerdict decodes a standard target, which is a verdict or the offset of the next entry to run.
func legacyVerdict(code int32, next int, isGoto bool) (v *expr.Verdict, to int) {
	const dropCode, returnCode = -1, -5 // -NF_DROP-1 and XT_RETURN
	kind := expr.VerdictJump
	switch {
	case code == dropCode:
		kind = expr.VerdictDrop
	case code == returnCode:
		kind = expr.VerdictReturn
	case code < 0:
		kind = expr.VerdictAccept
	case int(code) == next:
		kind = expr.VerdictContinue
	case isGoto:
		kind = expr.VerdictGoto
	}
	return &expr.Verdict{Kind: kind}, int(code)
}

// headerMatches translates the addresses, interfaces and protocol that begin an entry.
func (l legacyLayout) headerMatches(entry []byte) (rule nft.Clause) {
	add := func(load expr.Any, value, bits []byte, inverse byte) {
		match := nft.Clause{load, nft.Mask(bits), nft.Compare(expr.CmpOpEq, masked(value, bits))}
		if entry[l.flagsAt+1]&inverse != 0 {
			match = nft.Not(match)
		}
		rule = append(rule, match...)
	}
	n := l.addressSize
	for i, inverse := range []byte{legacyNotFrom, legacyNotTo} {
		load := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: uint32(l.sourceOffset + i*n), Len: uint32(n)}
		add(load, entry[i*n:][:n], entry[(2+i)*n:][:n], inverse)
	}
	names := slices.Collect(slices.Chunk(entry[4*n:][:4*unix.IFNAMSIZ], unix.IFNAMSIZ))
	add(&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1}, names[0], names[2], legacyNotIn)
	add(&expr.Meta{Key: expr.MetaKeyOIFNAME, Register: 1}, names[1], names[3], legacyNotOut)
	if number := binary.NativeEndian.Uint16(entry[4*n+4*unix.IFNAMSIZ:]); number != 0 {
		add(&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, []byte{byte(number)}, []byte{0xff}, legacyNotProtocol)
	}
	return rule
}

func (l legacyLayout) extensions(data []byte) (rule nft.Clause) {
	for len(data) >= legacyHeaderSize {
		size := min(max(int(binary.NativeEndian.Uint16(data)), legacyHeaderSize), len(data))
		m := &expr.Match{Name: cString(data[2 : legacyHeaderSize-1]), Rev: uint32(data[legacyHeaderSize-1])}
		m.Info, _ = xt.Unmarshal(m.Name, xt.TableFamily(l.family), m.Rev, data[legacyHeaderSize:size]) // Without it, the match is undecided.
		rule, data = append(rule, m), data[size:]
	}
	return rule
}

func cString(b []byte) string {
	text, _, _ := bytes.Cut(b, []byte{0})
	return string(text)
}

func masked(value, bits []byte) []byte {
	result := make([]byte, len(value))
	for i := range result {
		result[i] = value[i] & bits[i]
	}
	return result
}
