# The machines and their network, in mount and network namespaces of the scenario's own.
#
#   laptop 192.168.42.2 -- 192.168.42.1 internet 198.51.100.1 -- 198.51.100.2 relay
#
# The laptop and the relay are containers that boot systemd. The third host is
# the phone, a web server and a public resolver.

laptop=192.168.42.2 phone=192.168.42.1 relay=198.51.100.2 web=192.0.2.80 resolver=192.0.2.53
# Each machine has an ordinary account, with this password for ssh and sudo.
password=correct-horse
work=$(mktemp -d)
declare -A init_of nspawn_of
cgroups=()

# eventually COMMAND... waits up to 30 s for a command to succeed.
eventually() {
	local deadline=$((SECONDS + 30))
	until "$@" >/dev/null 2>&1; do
		if ((SECONDS > deadline)); then
			"$@"
			return
		fi
		sleep 0.2
	done
}

# serve NAMESPACE COMMAND... runs one of the image's programs until the scenario ends.
serve() { ip netns exec "$1" chroot "$image" env LC_ALL=C "${@:2}" & }

# The page is the caller's address, or 10 MB for /big. It also passes NetworkManager's check.
web_server='$SIG{CHLD} = "IGNORE"; $s = IO::Socket::INET->new(LocalPort => 80, Listen => 9);
	while (1) { $c = $s->accept or next; if (fork) { close $c; next }
		$body = <$c> =~ /big/ ? "x" x 1e7 : $c->peerhost; 1 while <$c> =~ /\S/;
		print $c "HTTP/1.0 200 OK\r\nX-NetworkManager-Status: online\r\n\r\n$body"; exit }'

make_internet() {
	mount -t tmpfs none /run
	mount -t cgroup2 none /sys/fs/cgroup 2>/dev/null || [ -f /sys/fs/cgroup/cgroup.controllers ]
	ip netns add internet
	ip netns exec internet sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.default.accept_dad=0
	ip -n internet -batch - <<-EOF
		link set lo up
		address add $web dev lo
		address add $resolver dev lo
		link add to-laptop up address 02:00:00:00:00:01 type bridge
		address add $phone/24 dev to-laptop
		address add fe80::1/64 dev to-laptop
		address add fd42::1/64 dev to-laptop
		link add to-relay up address 02:00:00:00:00:02 type bridge
		address add 198.51.100.1/24 dev to-relay
	EOF
	local dnsmasq=(dnsmasq --keep-in-foreground --conf-file= --pid-file= --no-resolv --no-hosts --bind-dynamic --local=/#/
		--local=/example.org/ --address=/example.org/$web --host-record=relay.example.org,$relay)
	serve internet "${dnsmasq[@]}" --listen-address=$resolver
	serve internet "${dnsmasq[@]}" --interface=to-laptop --except-interface=lo --log-queries --log-facility=- \
		--dhcp-range=$laptop,$laptop --leasefile-ro --no-ping 2>"$work/phone.log"
	serve internet perl -MIO::Socket::INET -e "$web_server"
	mkdir "$work/files"
	cp "$package" "$here/terminal.exp" "$work/files/"
}

# make_disk MACHINE [UNIT...] prepares a machine that starts these units at boot.
make_disk() {
	local disk=$work/$1
	mkdir "$disk" "$disk.upper" "$disk.work"
	mount -t overlay -o "lowerdir=$image,upperdir=$disk.upper,workdir=$disk.work" none "$disk" 2>/dev/null || cp -aT "$image" "$disk"
	systemd-id128 new >"$disk/etc/machine-id"
	echo "$1" >"$disk/etc/hostname"
	echo "127.0.0.1 localhost $1" >"$disk/etc/hosts"
	chroot "$disk" useradd --create-home --shell /bin/bash --groups sudo user
	echo "user:$password" | chroot "$disk" chpasswd --crypt-method SHA256
	cp "$package" "$disk/home/user/"
	[ $# = 1 ] || systemctl --root="$disk" --quiet enable "${@:2}"
	# Without NetworkManager, plug gives the address and this the resolver.
	if [[ $* != *NetworkManager* ]]; then
		mkdir -p "$disk/etc/systemd/resolved.conf.d"
		printf '[Resolve]\nDNS=%s\n' "$([ "$1" = relay ] && echo $resolver || echo $phone)" >"$disk/etc/systemd/resolved.conf.d/test.conf"
	fi
}

# plug gives a machine a new network stack, as a real boot does.
plug() {
	local machine=$1 address=${!1}
	[ ! -e "/run/netns/$machine" ] || { ip -n internet link del "$machine" && ip netns del "$machine"; }
	ip netns add "$machine"
	ip netns exec "$machine" sysctl -qw net.ipv4.ip_forward=0 net.ipv4.conf.all.src_valid_mark=0
	ip -n "$machine" link add eth0 address 02:00:00:00:01:01 type veth peer name "$machine" netns internet
	ip -n internet link set "$machine" master "to-$machine" up
	[ ! -L "$work/$machine/etc/systemd/system/multi-user.target.wants/NetworkManager.service" ] || return 0
	ip -n "$machine" address add "$address/24" dev eth0
	ip -n "$machine" link set eth0 up
	ip -n "$machine" route add default via "${address%.*}.1"
}

# With --keep-unit a container takes over the cgroup that it starts in, so each boot gets its own.
boot() {
	local machine=$1 cgroup
	cgroup=/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/sprouttunnel-test-$$-${#cgroups[@]}
	cgroups+=("$cgroup")
	mkdir "$cgroup"
	plug "$machine"
	(
		echo $BASHPID >"$cgroup/cgroup.procs"
		SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 SYSTEMD_NSPAWN_API_VFS_WRITABLE=network \
			exec systemd-nspawn --boot --register=no --keep-unit --directory="$work/$machine" --machine="$machine" \
			--network-namespace-path="/run/netns/$machine" --capability=CAP_NET_ADMIN \
			--resolv-conf=off --link-journal=no --console=passive --bind-ro="$work/files:/files"
	) >"$work/$machine.log" 2>&1 &
	nspawn_of[$machine]=$!
	eventually pgrep -x -P $! systemd
	init_of[$machine]=$(pgrep -x -P $! systemd)
	eventually on "$machine" systemctl is-active multi-user.target
}

restart() {
	kill -TERM "${nspawn_of[$1]}" # an orderly shutdown
	wait "${nspawn_of[$1]}"
	unset "init_of[$1]"
	boot "$1"
}

# on MACHINE COMMAND... runs a command in a container, as root.
on() {
	nsenter --target "${init_of[$1]}" --mount --uts --ipc --net --pid --root --wd \
		env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive "${@:2}"
}

# put MACHINE FILE copies standard input to a file.
put() { on "$1" sh -c 'mkdir -p "${0%/*}" && cat >"$0"' "$2"; }

# typed MACHINE LINE has the ordinary account type a line at a terminal on the
# laptop, or in an ssh session from there to the relay.
typed() {
	local line=$2
	[ "$1" = laptop ] || printf -v line 'ssh -t relay.example.org %q' "$2"
	on laptop expect /files/terminal.exp $password "$line"
}

report_failure() {
	local frame
	((BASH_SUBSHELL == 0)) || return 0
	for ((frame = 1; frame < ${#BASH_SOURCE[@]} - 1; frame++)); do
		echo "FAILED at ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}:$(sed -n "${BASH_LINENO[frame - 1]}p" "${BASH_SOURCE[frame]}")"
	done
}

clean_up() {
	local status=$? machine
	set +e
	trap - ERR
	for machine in "${!init_of[@]}"; do
		if ((status)); then
			echo "--- $machine's journal and doctor"
			on "$machine" journalctl --no-pager --lines 30 --output short-monotonic --unit sprouttunnel
			on "$machine" sprouttunnel doctor
		fi
	done
	for machine in "${!init_of[@]}"; do kill -KILL "${init_of[$machine]}"; done
	((status)) && tail "$work"/*.log
	jobs -p | xargs -r kill 2>/dev/null
	wait
	((${#cgroups[@]})) && eventually remove_cgroups
	umount -q "$work/laptop" "$work/relay"
	rm -rf --one-file-system "$work"
	exit $status
}

remove_cgroups() {
	local cgroup
	for cgroup in "${cgroups[@]}"; do
		[ ! -d "$cgroup" ] || find "$cgroup" -depth -type d -delete || return
	done
}
