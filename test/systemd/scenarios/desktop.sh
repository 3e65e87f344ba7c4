# A laptop with NetworkManager. The scenario's name says who keeps resolv.conf, and whether the kill switch is on.

. "$here/tablet.sh"
has() { [[ $scenario = *-$1* ]]; }
mode=file
! has resolved || mode=resolved
desktop_is_online() { says full on laptop nmcli networking connectivity check && says '^connected$' on laptop nmcli -g STATE general; }
all_is_well() {
	works
	eventually desktop_is_online
	eventually says "\"dns\": *\"$mode\"" on laptop sprouttunnel status --json
	eventually healthy laptop
}
reconnect() { quietly on laptop sh -c 'nmcli connection down phone && nmcli connection up phone'; }

make_disk laptop NetworkManager
disk=$work/laptop
has resolved || { quietly chroot "$disk" dpkg --purge systemd-resolved && rm -f "$disk/etc/resolv.conf"; }
printf '[connectivity]\nuri=http://check.example.org/\ninterval=2\n' >"$disk/etc/NetworkManager/conf.d/check.conf"
printf '[connection]\nid=phone\ntype=ethernet\ninterface-name=eth0\n[ipv4]\nmethod=auto\ndns-search=lan\n[ipv6]\nmethod=link-local\n' |
	install -m600 /dev/stdin "$disk/etc/NetworkManager/system-connections/phone.nmconnection"
mkdir "$disk/etc/systemd/system/NetworkManager.service.d"
printf '[Service]\nExecStartPre=+sh -c "nft list ruleset >/run/rules-before-links"\n' >"$disk/etc/systemd/system/NetworkManager.service.d/witness.conf"
boot_both
eventually desktop_is_online
quick_start
if has killswitch; then
	on laptop sed -i 's/^#kill_switch = false/kill_switch = true/' $file
	on laptop systemctl restart sprouttunnel
fi

step "the desktop says that it is online"
sleep 5 # two of NetworkManager's checks
all_is_well

step "the search domain keeps its server, unless the kill switch forbids it"
if has killswitch; then
	on laptop timeout 5 getent hosts printer.lan || [ $? = 2 ] # not found, and promptly
	fails grep printer.lan "$work/phone.log"
else
	on laptop getent hosts printer.lan || grep -q printer.lan "$work/phone.log"
fi

step "a device shares the tunnel"
add_tablet
tablet_works
if has killswitch; then
	on laptop systemctl stop sprouttunnel
	fails tablet_fetches
	fails tablet_resolves
	on laptop systemctl start sprouttunnel
	tablet_works
fi

step "DNS stays in the tunnel when NetworkManager sets it anew"
reconnect
all_is_well

step "names resolve where the network has only a link-local IPv6 resolver"
on laptop nmcli connection modify phone ipv4.ignore-auto-dns yes ipv6.method manual ipv6.addresses fd42::2/64 ipv6.dns fe80::1
reconnect
all_is_well
fails says read-only on laptop journalctl --unit sprouttunnel

if has resolved; then
	step "DNS comes back after resolvectl revert, and after resolved restarts"
	for command in "resolvectl revert sprout0" "systemctl restart systemd-resolved"; do
		on laptop $command
		eventually says 'sprout0.*~\.' on laptop resolvectl domain
		all_is_well
	done
fi

step "the tunnel comes up at boot, and its rules before any link"
restart laptop
says sprouttunnel-client on laptop cat /run/rules-before-links
! has killswitch || says 'chain kill' on laptop cat /run/rules-before-links
eventually seen_as $relay
all_is_well

step "a stop gives the network back"
on laptop systemctl stop sprouttunnel
if has killswitch; then
	offline
	quietly on laptop sprouttunnel unblock
fi
eventually seen_as $laptop www.example.org
eventually desktop_is_online
says true on laptop busctl get-property org.freedesktop.NetworkManager /org/freedesktop/NetworkManager org.freedesktop.NetworkManager ConnectivityCheckEnabled
