package hostnet

import (
	"errors"
	"os"
	"slices"

	"github.com/google/nftables"

	"sprouttunnel/internal/hostplan"
	"sprouttunnel/internal/nft"
	"sprouttunnel/internal/program"
)

// A Footprint is what the host holds of a client or relay, running or not.
type Footprint struct {
	Client, Relay bool
	KillSwitch    bool
}

// FindFootprint looks for our tables and journals.
func FindFootprint() (Footprint, error) {
	var chains []*nftables.Chain
	err := nft.With(func(conn *nftables.Conn) (err error) {
		chains, err = conn.ListChainsOfTableFamily(nftables.TableFamilyINet)
		return err
	})
	if err != nil {
		return Footprint{}, nft.Explain("list nftables chains", err)
	}
	present := func(r role) bool {
		_, err := os.Stat(journalPath(r))
		return err == nil || slices.ContainsFunc(chains, func(c *nftables.Chain) bool { return c.Table.Name == nft.TablePrefix+string(r) })
	}
	return Footprint{
		Client: present(roleClient),
		Relay:  present(roleRelay),
		KillSwitch: slices.ContainsFunc(chains, func(c *nftables.Chain) bool {
			return c.Table.Name == nft.TablePrefix+string(roleClient) && c.Name == hostplan.KillSwitchChain
		}),
	}, nil
}

// Unblock lifts the kill switch and undoes whatever a crashed client or relay
// left. It returns what it removed. It never touches a running daemon, and fails
// if that is why a kill switch could not be lifted.
//
// With restarting, it keeps what must bridge the gap: the kill switch, and a
// relay's NAT, without which the relay would reset its clients' connections.
func Unblock(restarting bool) (removed Footprint, err error) {
	found, err := FindFootprint()
	if err != nil {
		return Footprint{}, err
	}
	var clientErr, relayErr error
	if found.Client {
		keep := restarting && found.KillSwitch
		clientErr = undoStopped(roleClient, func(j *journal) error {
			if !restarting {
				program.Forget()
			}
			return undoClient(j, keep)
		})
		removed.Client = clientErr == nil && !keep
		removed.KillSwitch = removed.Client && found.KillSwitch
		if errors.Is(clientErr, errRunning) && (keep || !found.KillSwitch) {
			clientErr = nil
		}
	}
	if found.Relay && !restarting {
		relayErr = undoStopped(roleRelay, undoRelay)
		removed.Relay = relayErr == nil
		if errors.Is(relayErr, errRunning) {
			relayErr = nil
		}
	}
	return removed, errors.Join(clientErr, relayErr)
}

func undoStopped(r role, undo func(*journal) error) error {
	j, err := openJournal(r)
	if err != nil {
		return err
	}
	defer j.release()
	return undo(j)
}
