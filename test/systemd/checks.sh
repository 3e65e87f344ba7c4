# What the scenarios share. A check fails the scenario by its exit status.

file=/etc/sprouttunnel/sprouttunnel.toml

step() { echo "== $1 (at $SECONDS s)"; }
fails() { ! "$@" >/dev/null 2>&1; }
says() { grep -q -- "$1" < <("${@:2}" 2>&1); }
quietly() { "$@" >"$work/output" 2>&1 || { cat "$work/output"; return 1; }; }
property() { on "$1" systemctl show --value --property "$2" sprouttunnel; }
restarted() { [ "$(property "$1" MainPID)" != "$2" ] && [ "$(property "$1" ActiveState)" = active ]; }

fetch() { on "$1" curl --silent --show-error --max-time "${3:-2}" "http://$2"; }
seen_as() { [ "$(fetch laptop "${2:-$web}")" = "$1" ]; }
offline() { fails fetch laptop $web; }
# Each name is new, so no cache can answer. The phone must never be asked for one.
resolves() { seen_as $relay "secret-$RANDOM$RANDOM.example.org"; }
leaked_no_name() { ! grep secret- "$work/phone.log"; }
works() { eventually seen_as $relay && eventually resolves && leaked_no_name; }
downloads() { [ "$(fetch laptop www.example.org/big 20 | wc -c)" = 10000000 ]; }

# healthy allows not even a warning.
healthy() { quietly on "$1" sprouttunnel doctor && ! grep -A1 -v '^ok' "$work/output"; }
# finds FAULT expects the relay's doctor to fail, and to name the fault.
finds() { ! on relay sprouttunnel doctor >"$work/output" 2>&1 && grep -q "^FAIL.*$1" "$work/output"; }
# mend runs each fix that finds saw.
mend() { quietly on relay sh -ec "$(sed -n 's/^ *fix: //p' "$work/output")"; }

host_state() {
	on "$1" sh -c 'ip rule; ip -6 rule; ip -4 route show table all; resolvectl dns; resolvectl domain; cat /etc/resolv.conf
		nft list tables; sysctl net.ipv4.ip_forward net.ipv6.conf.all.forwarding net.ipv4.conf.all.src_valid_mark'
}

# boot_both [UNIT...] boots a relay with those units, and the laptop.
boot_both() {
	make_disk relay ssh "$@"
	[ -d "$work/laptop" ] || make_disk laptop
	boot relay
	boot laptop
	eventually seen_as $laptop www.example.org
}

# quick_start types the README's own lines.
quick_start() {
	step "the README's steps give a tunnel"
	local machine line
	while read -r -u 3 machine line; do
		quietly typed "${machine%$}" "${line//amd64/$(dpkg --print-architecture)}"
	done 3< <(grep -E '^    (relay|laptop)\$ ' "$here/../../README.md")
	works
	downloads
	healthy laptop
	healthy relay
}

# closed_to_clients shows that a firewall still guards a new server on the relay, and still lets ssh in.
closed_to_clients() {
	step "clients reach ssh on the relay, and no other port"
	serve relay perl -MIO::Socket::INET -e "$web_server"
	eventually fetch relay 198.19.64.1
	fails fetch laptop 198.19.64.1
	fails fetch laptop $relay
	says 198.19.64.2 typed relay 'echo $SSH_CLIENT'
}
