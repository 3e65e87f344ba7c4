package hostnet

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"sprouttunnel/internal/netmon"
)

func addrs(texts ...string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

const cleanResolvConf = "nameserver 192.0.2.53\nnameserver fe80::1%wlan0\nsearch lan\noptions edns0\n"

func TestResolvConfReadsTheSameHoweverItWasSaved(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(cleanResolvConf)
	if err != nil {
		t.Fatal(err)
	}
	const ours = netmon.ResolvConfHeader + "nameserver 10.9.0.1\nsearch lan\noptions edns0\n"
	for name, text := range map[string]string{
		"clean":      cleanResolvConf,
		"BOM":        "\uFEFF" + cleanResolvConf,
		"CRLF":       strings.ReplaceAll(cleanResolvConf, "\n", "\r\n"),
		"UTF-16":     utf16,
		"spaces":     " " + strings.NewReplacer(" ", " \t", "\n", " \n\n ").Replace(cleanResolvConf),
		"upper case": strings.ReplaceAll(cleanResolvConf, "nameserver", "NAMESERVER"),
		"unended":    strings.TrimSpace(cleanResolvConf),
		"comments":   "#nameserver 192.0.2.9\nnameserver\nnameserver x\n" + strings.ReplaceAll(cleanResolvConf, "\n", "; why\n"),
	} {
		if got := netmon.Nameservers([]byte(text)); !slices.Equal(got, addrs("192.0.2.53", "fe80::1%wlan0")) {
			t.Errorf("%s: servers %v", name, got)
		}
		if got := ourResolvConf([]byte(text), addrs("10.9.0.1")); string(got) != ours {
			t.Errorf("%s: rewritten as %q", name, got)
		}
	}
}

func FuzzResolvConf(f *testing.F) {
	f.Add([]byte(cleanResolvConf))
	f.Add([]byte("\xff\xfen\x00 \x00"))
	f.Fuzz(func(t *testing.T, original []byte) {
		servers := addrs("10.9.0.1", "fd00::1")
		if got := netmon.Nameservers(ourResolvConf(original, servers)); !slices.Equal(got, servers) {
			t.Errorf("our file names %v", got)
		}
	})
}

const procNetTCP = `  sl  local_address rem_address   st
   0: 00000000:0016 00000000:0000 0A 0
   1: 0100007F:9C40 00000000:0000 0A 0
   2: 0100007F:9C41 0100007F:0016 01 0
`

func TestListenersAreReadFromProc(t *testing.T) {
	if got := parseListeners(strings.NewReader(procNetTCP)); !slices.Equal(got, []uint16{22, 40000}) {
		t.Errorf("got %v", got)
	}
}

func FuzzListeners(f *testing.F) {
	f.Add([]byte(procNetTCP))
	f.Fuzz(func(t *testing.T, table []byte) {
		if ports := parseListeners(bytes.NewReader(table)); len(ports) > bytes.Count(table, []byte("0A")) {
			t.Errorf("more ports than listeners: %v", ports)
		}
	})
}
