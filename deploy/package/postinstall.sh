#!/bin/sh
# A first install starts nothing, since there is no configuration yet. An
# upgrade restarts a daemon that is running.
set -e
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	# On Debian and its derivatives, deb-systemd-invoke first asks policy-rc.d.
	"$(command -v deb-systemd-invoke || echo systemctl)" try-restart sprouttunnel.service || true
fi
