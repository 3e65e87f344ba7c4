# `make package` installs into $STAGE and runs nfpm from the top of the tree.
# The packages hold no file under /etc, so nothing they do can change a configuration.
name: sprouttunnel
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: ${MAINTAINER}
description: |-
  VPN that keeps calls prompt on a busy cellular link
  SproutTunnel forecasts what the link will deliver and keeps the carrier's
  queue short. The same program is the client and the relay.
umask: 0o022
contents:
  - {expand: true, src: "${STAGE}/usr/bin/*", dst: /usr/bin/}
  - {expand: true, src: "${STAGE}/usr/lib/systemd/system/*", dst: /usr/lib/systemd/system/}
  - {expand: true, src: "${STAGE}/usr/lib/systemd/user/*", dst: /usr/lib/systemd/user/}
  - {expand: true, src: "${STAGE}/usr/share/man/man8/*", dst: /usr/share/man/man8/}
  - {expand: true, src: "${STAGE}/usr/share/bash-completion/completions/*", dst: /usr/share/bash-completion/completions/}
  - {expand: true, src: "${STAGE}/usr/share/fish/vendor_completions.d/*", dst: /usr/share/fish/vendor_completions.d/}
  - {expand: true, src: "${STAGE}/usr/share/zsh/site-functions/*", dst: /usr/share/zsh/site-functions/, packager: rpm}
  - {expand: true, src: "${STAGE}/usr/share/zsh/site-functions/*", dst: /usr/share/zsh/vendor-completions/, packager: deb}
  - {expand: true, src: "${STAGE}/usr/share/doc/sprouttunnel", dst: /usr/share/doc/sprouttunnel, type: tree}
scripts:
  postinstall: deploy/package/postinstall.sh
  preremove: deploy/package/preremove.sh
  postremove: deploy/package/postremove.sh
