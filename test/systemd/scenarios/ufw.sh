# A relay behind ufw, which lets in only ssh.

boot_both ufw
quietly on relay sh -c 'ufw allow ssh && ufw --force enable'
quick_start
closed_to_clients

step "doctor names each missing rule, and its fix mends it"
for rule in "allow 51900/udp:UDP port" "allow in on sprout0 to any port 15353:DNS queries" "route allow in on sprout0:packets that clients send"; do
	quietly on relay ufw $(sed -E 's/^(route )?/&delete /' <<<"${rule%:*}")
	on laptop systemctl stop sprouttunnel
	on relay systemctl restart sprouttunnel
	on laptop systemctl start sprouttunnel
	fails resolves
	finds "ufw drops.*${rule#*:}"
	mend
	works
done

step "the rules outlast a reboot"
restart relay
works
healthy relay
