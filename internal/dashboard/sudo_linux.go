package dashboard

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"

	"sprouttunnel/internal/api"
)

// LeaveRoot makes a process that sudo started its user's again, as a member of the
// daemon's group. It does nothing without sudo, or if there is no such group.
func LeaveRoot() (left bool, err error) {
	uid, uidErr := strconv.Atoi(os.Getenv("SUDO_UID"))
	gid, gidErr := strconv.Atoi(os.Getenv("SUDO_GID"))
	group, groupErr := user.LookupGroup(api.Group)
	if os.Geteuid() != 0 || uid == 0 || errors.Join(uidErr, gidErr, groupErr) != nil {
		return false, nil
	}
	member, err := strconv.Atoi(group.Gid)
	if err == nil {
		err = errors.Join(syscall.Setgroups([]int{member}), syscall.Setgid(gid), syscall.Setuid(uid))
	}
	if err != nil {
		return false, fmt.Errorf("cannot give up root (%w): run this without sudo, as a member of the group %s", err, api.Group)
	}
	return true, nil
}
