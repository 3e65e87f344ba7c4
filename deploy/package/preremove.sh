#!/bin/sh
# On removal, as opposed to an upgrade, dpkg passes "remove" and rpm passes 0.
set -e
case "$1" in
remove | 0)
	if [ -d /run/systemd/system ]; then
		systemctl disable sprouttunnel.service || true
		# On Debian and its derivatives, deb-systemd-invoke first asks policy-rc.d.
		"$(command -v deb-systemd-invoke || echo systemctl)" stop sprouttunnel.service || true
	fi
	# Nobody may be left behind a kill switch without the command that lifts it.
	# A daemon that still runs is left alone.
	/usr/bin/sprouttunnel unblock || true
	;;
esac
