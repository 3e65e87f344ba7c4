package hostnet

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/netmon"
	"sprouttunnel/internal/nft"
)

// journalV1 must stay readable in every release.
const journalV1 = `{"version":1,"boot":"earlier","sysctls":[{"name":"net/ipv4/ip_forward","value":"0"}],
	"resolv_conf":{"missing":true,"content":"aGk="},"resolvconf_entry":"tun.sprout0","added_later":true}`

func FuzzJournal(f *testing.F) {
	f.Add([]byte(journalV1))
	f.Add([]byte(`{"version":1,"sysctls":[{"name":"net/../kernel/x"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, _ := parseRecord(data)
		for _, s := range r.Sysctls {
			if !strings.HasPrefix(s.Name, "net/") || slices.Contains(strings.Split(s.Name, "/"), "..") {
				t.Errorf("would write %q", s.Name)
			}
		}
	})
}

func saveJournal(t *testing.T, text string) {
	t.Helper()
	t.Setenv("STATE_DIRECTORY", t.TempDir())
	must(t, os.WriteFile(journalPath(roleClient), []byte(text), 0o600))
}

func TestAVersion1JournalOpensWhole(t *testing.T) {
	got, err := parseRecord([]byte(journalV1))
	want := record{
		Version: 1, Boot: "earlier", Sysctls: []sysctl{{"net/ipv4/ip_forward", "0"}},
		ResolvConf: &savedFile{Missing: true, Content: []byte("hi")}, ResolvconfEntry: "tun.sprout0",
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

// An upgrade finds what an earlier release left on the host, such as a kill
// switch, by these names and numbers.
func TestTheFootprintKeepsItsNames(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", "")
	got := fmt.Sprintln(journalPath(roleClient), journalPath(roleRelay)) +
		fmt.Sprintln(nft.TablePrefix+roleClient.table().Name, nft.TablePrefix+roleRelay.table().Name, hostplan.KillSwitchChain) +
		fmt.Sprintf("table %d, rules %d to %d, protocol %d, mark %#x\n", hostplan.RouteTable, hostplan.FirstPriority, hostplan.LastPriority, netmon.RouteProtocol, netmon.Mark) +
		netmon.ResolvConfHeader
	const want = `/var/lib/sprouttunnel/host-client.json /var/lib/sprouttunnel/host-relay.json
sprouttunnel-client sprouttunnel-relay kill-switch
table 183, rules 32000 to 32258, protocol 83, mark 0x1354
# Written by sprouttunnel, which restores the original when it stops.
`
	if got != want {
		t.Errorf("got:\n%s", got)
	}
}

func TestARebootVoidsOnlyTheSysctls(t *testing.T) {
	saveJournal(t, journalV1)
	j, err := openJournal(roleClient)
	if err != nil {
		t.Fatal(err)
	}
	defer j.release()
	if j.Sysctls != nil || !reflect.DeepEqual(j.ResolvConf, &savedFile{Missing: true, Content: []byte("hi")}) || j.ResolvconfEntry != "tun.sprout0" {
		t.Errorf("loaded %+v", j.record)
	}
	if _, err := openJournal(roleClient); !errors.Is(err, errRunning) {
		t.Errorf("a second client got %v", err)
	}
}

func TestUnreadableJournalsAreNeverLost(t *testing.T) {
	const newer, damaged = `{"version":2,"sysctls":"another shape"}`, `{"version":1,"sys`
	saveJournal(t, newer)
	if _, err := openJournal(roleClient); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("a newer journal gave %v", err)
	}
	if kept, _ := os.ReadFile(journalPath(roleClient)); string(kept) != newer {
		t.Errorf("the newer journal became %q", kept)
	}

	saveJournal(t, damaged)
	j, err := openJournal(roleClient)
	if err != nil {
		t.Fatal(err)
	}
	j.release()
	if kept, _ := os.ReadFile(j.path + ".damaged"); string(kept) != damaged {
		t.Errorf("the damaged journal became %q", kept)
	}
}
