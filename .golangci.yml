version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    misspell:
      ignore-rules: [ect] # ECN-capable transport
    nolintlint:
      require-explanation: true
      require-specific: true
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^(unix|syscall)\.(SO_MARK|SO_BINDTODEVICE|SO_BINDTOIFINDEX|BindToDevice|IP_UNICAST_IF|IPV6_UNICAST_IF|SO_DONTROUTE|MSG_DONTROUTE|AF_PACKET|AF_XDP)$
          msg: only internal/outside makes sockets that go round the tunnel
        - pattern: ^(unix|syscall)\.(IP_PKTINFO|IPV6_PKTINFO|Inet[46]Pktinfo)$|^ipv[46]\.ControlMessage$
          msg: packet information can name an interface, so only internal/udp uses it, for source addresses
    depguard:
      rules:
        lab-stays-out-of-the-tunnel:
          files: ["!$test", "!**/cmd/**", "!**/internal/lab/**", "!**/test/**"]
          deny:
            - pkg: sprouttunnel/internal/lab
              desc: only commands, tests and the lab import the lab
        imports-point-down:
          files:
            - "!$test"
            - "**/config/*.go"
            - "**/fairq/*.go"
            - "**/forecast/*.go"
            - "**/internal/{congestion,secure,transport,wire}/**"
          deny:
            - pkg: sprouttunnel/tunnel
              desc: imports point from tunnel to session to the leaves
            - pkg: sprouttunnel/internal/session
              desc: imports point from tunnel to session to the leaves
        controllers-are-leaves:
          files: ["!$test", "**/internal/congestion/**"]
          deny:
            - pkg: sprouttunnel/internal/transport
              desc: the transport drives the controllers, which see only package control
        protocol-has-no-io:
          files:
            - "!$test"
            - "**/fairq/*.go"
            - "**/forecast/*.go"
            - "**/internal/{congestion,secure,session,transport,wire}/**"
          deny:
            - pkg: net$
              desc: the simulator steps this code, so it has no sockets; use net/netip for addresses
            - pkg: sprouttunnel/tunnel
              desc: imports point from tunnel to session to the leaves
            - pkg: sprouttunnel/internal/udp
              desc: the simulator steps this code, so it has no sockets
            - pkg: sprouttunnel/internal/hostnet
              desc: the simulator steps this code, so it leaves the host alone
        linux-has-its-own-files:
          files: ["!$test", "!**/*_linux.go"]
          deny:
            - pkg: golang.org/x/sys/unix
              desc: move this to a _linux.go file, or use package syscall for a portable errno
            - pkg: github.com/vishvananda/netlink
              desc: move this to a _linux.go file
            - pkg: github.com/google/nftables
              desc: move this to a _linux.go file
        no-helper-programs:
          files:
            - "!$test"
            - "**/tunnel/*.go"
            - "**/internal/{tundev,udp}/*.go"
          deny:
            - pkg: os/exec
              desc: the tunnel uses netlink, not ip, nft or iptables
  exclusions:
    presets:
      - std-error-handling
    rules:
      - linters: [forbidigo]
        path: ^internal/outside/|^internal/lab/testbed/|_test\.go$
      - linters: [forbidigo]
        path: ^internal/udp/
        text: packet information

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
