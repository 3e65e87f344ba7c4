# The package: an upgrade, a stop and a purge leave what they should.

boot_both
laptop_before=$(host_state laptop)
relay_before=$(host_state relay)
quick_start
on relay cp -p $file /root/good.toml

step "an upgrade keeps the configuration, and restarts the daemon without undoing its NAT"
dpkg-deb --raw-extract "$package" "$work/next"
sed -i 's/^Version: /Version: 1:/' "$work/next/DEBIAN/control"
dpkg-deb -Znone --build "$work/next" "$work/files/next.deb" >/dev/null
pid=$(property relay MainPID)
on relay apt-get -qq install /files/next.deb >/dev/null
restarted relay "$pid"
eventually says 'leaving the host set up' on relay journalctl --unit sprouttunnel
on relay cmp /root/good.toml $file
says enabled on relay systemctl is-enabled sprouttunnel
works

step "the package makes the group, whose members alone reach the sandboxed daemon"
on laptop useradd --groups sprouttunnel member
says 'relay: connected' on laptop runuser -u member -- sprouttunnel status --config $file
says 'usermod -aG' on laptop sh -c 'runuser -u nobody -- sprouttunnel status 2>&1 || true'
on laptop test -s /usr/lib/systemd/user/sprouttunnel-notify.service

step "a stop restores resolved's DNS and the rest of the host"
on laptop systemctl stop sprouttunnel
[ "$(property laptop Result)" = success ]
diff <(echo "$laptop_before") <(host_state laptop)

step "a plain resolv.conf is set, and restored after a crash"
on laptop mv /etc/resolv.conf /root/
put laptop /etc/resolv.conf <<<"nameserver $phone"
on laptop systemctl start sprouttunnel
says 198.19.64.1 on laptop cat /etc/resolv.conf
works
on laptop kill -KILL "$(property laptop MainPID)"
on laptop systemctl stop sprouttunnel
[ "$(on laptop cat /etc/resolv.conf)" = "nameserver $phone" ]

step "names still resolve after another program replaces resolv.conf"
on laptop systemctl start sprouttunnel
on laptop sh -c 'echo "nameserver 192.0.2.9" >/etc/resolv.new; mv /etc/resolv.new /etc/resolv.conf'
works
on laptop systemctl stop sprouttunnel
[ "$(on laptop cat /etc/resolv.conf)" = "nameserver 192.0.2.9" ]

step "the tunnel comes up at boot"
on laptop mv /root/resolv.conf /etc/
restart laptop
works
eventually says 198.19.64.1 on laptop resolvectl dns
on laptop systemctl stop sprouttunnel

step "the kill switch outlasts the daemon, but not the package"
on laptop sed -i 's/^#kill_switch = false/kill_switch = true/' $file
on laptop systemctl start sprouttunnel
works
on laptop systemctl stop sprouttunnel
offline
for machine in laptop relay; do
	on $machine apt-get -qq purge sprouttunnel >/dev/null
	on $machine test -s $file
done
seen_as $laptop
diff <(echo "$laptop_before") <(host_state laptop)
diff <(echo "$relay_before") <(host_state relay)
