package api

import (
	"net"
	"os"
	"os/user"
	"slices"
	"strconv"
)

// A caller is the kind of user at the other end of a connection.
type caller int

const (
	stranger caller = iota
	member
	// root includes the daemon's own user.
	root
)

// credentials are those that a process had when it connected.
type credentials struct {
	process int
	user    uint32
	groups  []uint32
}

func identify(conn *net.UnixConn) caller {
	switch c, err := peerCredentials(conn); {
	case err != nil:
		return stranger
	case c.user == 0 || int(c.user) == os.Geteuid():
		return root
	case c.isMember():
		return member
	}
	return stranger
}

// isMember asks /etc/group as well as the process, so a new member need not log in again.
func (c credentials) isMember() bool {
	group, err := user.LookupGroup(Group)
	if err != nil {
		return false
	}
	if slices.ContainsFunc(c.groups, func(id uint32) bool { return decimal(id) == group.Gid }) {
		return true
	}
	account, err := user.LookupId(decimal(c.user))
	if err != nil {
		return false
	}
	listed, _ := account.GroupIds() // After an error there are none.
	return slices.Contains(listed, group.Gid)
}

func decimal(id uint32) string { return strconv.FormatUint(uint64(id), 10) }
