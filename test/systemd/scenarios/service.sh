# The unit: its hardening, reloads, crashes and the watchdog.

boot_both
quick_start
says laptop on relay sprouttunnel status

step "the unit is sound, scores 2.5 or better, and has two capabilities"
[ -z "$(on laptop systemd-analyze verify --man=no sprouttunnel.service 2>&1)" ]
on laptop systemd-analyze security --threshold=25 sprouttunnel.service | tail -n 1
says 'CapEff:.0000000000001400' on laptop cat "/proc/$(property laptop MainPID)/status"

step "a reload adds a peer, and a bad file changes nothing"
pid=$(property relay MainPID)
on relay sprouttunnel peer add tablet >/dev/null
on relay systemctl reload sprouttunnel
says tablet on relay sprouttunnel status
on relay cp -p $file /root/good.toml
on relay sed -i 's/^listen_port/listen_prot/' $file
fails on relay systemctl reload sprouttunnel
eventually says 'did you mean listen_port' property relay StatusText
on relay sed -i 's/^listen_prot.*/listen_port = 443/' $file
fails on relay systemctl reload sprouttunnel
eventually says 'listen_port: restart' property relay StatusText
works

step "a removed peer is cut off, and returns when it is added again"
on relay cp /root/good.toml $file
on relay sprouttunnel peer remove laptop
on relay systemctl reload sprouttunnel
offline
on relay cp /root/good.toml $file
on relay systemctl reload sprouttunnel
works
[ "$(property relay MainPID)" = "$pid" ]

step "a killed daemon comes back"
for machine in relay laptop; do
	pid=$(property $machine MainPID)
	on $machine kill -KILL "$pid"
	eventually restarted $machine "$pid"
	works
done
says 198.19.64.1 on laptop resolvectl dns

step "the watchdog spares a live daemon and restarts a frozen one"
on laptop mkdir /run/systemd/system/sprouttunnel.service.d
printf '[Service]\nWatchdogSec=3s\nWatchdogSignal=SIGKILL\n' | on laptop dd status=none of=/run/systemd/system/sprouttunnel.service.d/short.conf
on laptop systemctl daemon-reload
on laptop systemctl restart sprouttunnel
pid=$(property laptop MainPID)
sleep 4
[ "$(property laptop MainPID)" = "$pid" ]
on laptop kill -STOP "$pid"
eventually restarted laptop "$pid"
on laptop rm -r /run/systemd/system/sprouttunnel.service.d
on laptop systemctl daemon-reload
works

step "a relay opens a port below 1024"
on relay sed -i 's/^listen_port.*/listen_port = 443/' $file
on relay systemctl restart sprouttunnel
says 'listening.*:443' on relay sprouttunnel status
on relay cp /root/good.toml $file
on relay systemctl daemon-reload
on relay systemctl restart sprouttunnel

step "a bad file fails the start, with no restart loop"
on laptop sed -i 's/^#kill_switch = false/kill_switch = yes/' $file
fails on laptop systemctl restart sprouttunnel
[ "$(property laptop ActiveState)" = failed ]
