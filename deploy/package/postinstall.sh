#!/bin/sh
# A first install starts nothing, since there is no configuration yet. An
# upgrade restarts a daemon that is running.
set -e
# Its members need no sudo. The daemon looks for it when it starts.
groupadd --force --system sprouttunnel || true
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	# On Debian and its derivatives, deb-systemd-invoke first asks policy-rc.d.
	"$(command -v deb-systemd-invoke || echo systemctl)" try-restart sprouttunnel.service || true
fi
