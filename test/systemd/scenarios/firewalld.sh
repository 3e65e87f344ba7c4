# A relay behind firewalld, whose default zone lets in only ssh.

boot_both firewalld
eventually on relay firewall-cmd --state
quick_start

step "the rules outlast a reboot"
restart relay
works
healthy relay
closed_to_clients

step "with the uplink in another zone, doctor names what is missing, and its fixes mend it"
quietly on relay sh -c 'firewall-cmd --permanent --zone=dmz --change-interface=eth0 && firewall-cmd --reload'
on laptop systemctl stop sprouttunnel
on relay systemctl restart sprouttunnel
on laptop systemctl start sprouttunnel
offline
finds "firewalld drops UDP port"
finds "firewalld drops the packets that clients send"
mend
works
healthy relay
fails fetch laptop $relay
