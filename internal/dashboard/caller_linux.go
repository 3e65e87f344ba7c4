package dashboard

import (
	"net"
	"net/http"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
)

// isFromOwnUser asks the kernel whose socket sent a request.
func (s *Server) isFromOwnUser(r *http.Request) bool {
	from, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return false
	}
	caller, server := net.TCPAddrFromAddrPort(from), s.listener.Addr().(*net.TCPAddr)
	socket, err := netlink.SocketGet(caller, server)
	// The lookup goes by the ports alone, and loopback has many addresses.
	return err == nil && socket.ID.Source.Equal(caller.IP) && socket.ID.Destination.Equal(server.IP) && int(socket.UID) == os.Geteuid()
}
