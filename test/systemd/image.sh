# The disk that every machine starts from. Delete it after a change to this file.

image=${SYSTEMD_TEST_CACHE:-/var/cache/sprouttunnel-test}/trixie

build_image() {
	local tree=$image.partial
	rm -rf --one-file-system "$tree"
	mkdir -p "$tree"
	debootstrap --variant=minbase trixie "$tree"
	printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$tree/usr/sbin/policy-rc.d"
	DEBIAN_FRONTEND=noninteractive unshare --mount chroot "$tree" sh -ec '
		mount -t proc proc /proc
		apt-get -qq update
		apt-get -qq --no-install-recommends -o Dpkg::Options::=--force-unsafe-io install \
			systemd systemd-sysv systemd-resolved dbus iproute2 iputils-ping procps curl dnsmasq-base expect \
			sudo openssh-server openssh-client network-manager nftables iptables ufw firewalld docker.io docker-cli
		apt-get clean
		systemctl disable NetworkManager ufw firewalld docker docker.socket containerd ssh apt-daily.timer apt-daily-upgrade.timer
		rm /usr/sbin/policy-rc.d'
	mv "$tree" "$image"
}
