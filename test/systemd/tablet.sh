# A device behind the laptop, which shares its link by NetworkManager's shared mode.

add_tablet() {
	ip netns add tablet
	ip -n tablet link add eth0 up type veth peer name eth1 netns laptop
	ip -n tablet address add 10.42.0.2/24 dev eth0
	ip -n tablet route add default via 10.42.0.1
	quietly on laptop nmcli connection add con-name shared type ethernet ifname eth1 ipv4.method shared
	eventually on laptop nmcli connection up shared
}

on_tablet() { ip netns exec tablet chroot "$image" env LC_ALL=C "$@"; }
tablet_fetches() { on_tablet curl --silent --max-time "${2:-2}" "http://$web/${1:-}"; }

# It asks the laptop, as DHCP would have told it to.
tablet_resolves() {
	on_tablet perl -MIO::Socket::INET -e 'alarm 2; $s = IO::Socket::INET->new(PeerAddr => "10.42.0.1:53", Proto => "udp");
		$s->send(pack "n6 (C/a)4 n2", 1, 256, 1, 0, 0, 0, $ARGV[0], "example", "org", "", 1, 1);
		$s->recv($reply, 512); exit(index($reply, inet_aton $ARGV[1]) < 0)' "secret-$RANDOM$RANDOM" $web
}

tablet_works() {
	eventually says $relay tablet_fetches
	eventually tablet_resolves
	[ "$(tablet_fetches big 20 | wc -c)" = 10000000 ]
	leaked_no_name
}
