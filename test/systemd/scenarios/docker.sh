# A relay beside Docker. dockerd cannot run a container here, so a namespace on its bridge stands in.

start_docker() {
	put relay /etc/docker/daemon.json <<<'{"storage-driver": "vfs"}'
	on relay systemctl start docker
	[ ! -e /run/netns/box ] || ip netns del box
	ip netns add box
	ip -n box link add eth0 up type veth peer name box netns relay
	ip -n relay link set box master docker0 up
	ip -n box address add 172.17.0.2/16 dev eth0
	ip -n box route add default via 172.17.0.1
	eventually container_is_online
}
container_is_online() { [ "$(ip netns exec box chroot "$image" curl --silent --max-time 2 http://$web)" = $relay ]; }

boot_both
start_docker
says 'FORWARD DROP' on relay iptables --list-rules
quick_start
container_is_online

step "doctor notices the loss of the rules, and its fixes mend it"
on relay iptables --flush DOCKER-USER
offline
finds "Docker drops"
mend
works

step "after a reboot the relay starts first, and both work"
restart relay
start_docker
works
healthy relay

step "the container stays online as the relay stops and starts"
on relay systemctl stop sprouttunnel
container_is_online
on relay systemctl start sprouttunnel
works
container_is_online
