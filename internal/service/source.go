package service

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/BurntSushi/toml"
	"golang.org/x/crypto/curve25519"

	"sprouttunnel/config"
	"sprouttunnel/internal/congestion/remy"
	"sprouttunnel/internal/session"
)

// A Source is a configuration file and the flags that override it. An empty
// override keeps the file's value.
type Source struct {
	Path       string
	Controller string
	Profile    string
	Multipath  string
	RemyTable  string
}

// Load reads the file, applies the overrides, and checks every file and public
// key that it names.
func (s Source) Load() (*config.Config, error) {
	c, leftOut, err := s.loadUsable()
	if err := errors.Join(append(leftOut, err)...); err != nil {
		return nil, err
	}
	return c, nil
}

// loadUsable is Load for a start, which one peer's key must not prevent: it
// leaves out the peers that can never connect, and says why.
func (s Source) loadUsable() (c *config.Config, leftOut []error, err error) {
	if c, err = config.Load(s.Path); err != nil {
		return nil, nil, err
	}
	if c, err = c.WithTuning(s.Controller, s.Profile); err != nil {
		return nil, nil, err
	}
	if mode := strings.ToLower(strings.TrimSpace(s.Multipath)); mode != "" {
		if _, err := session.ParseMode(mode); err != nil {
			return nil, nil, fmt.Errorf("--multipath: %w", err)
		}
		if c.Client != nil { // WithTuning has copied it.
			c.Client.Multipath = mode
		}
	}
	origin := s.Path + ": remy_table"
	if s.RemyTable != "" {
		c.RemyTable, origin = s.RemyTable, "--remy-table"
	}
	if c.RemyTable != "" {
		if _, err := remy.Load(c.RemyTable); err != nil {
			return nil, nil, fmt.Errorf("%s: %w", origin, err)
		}
	}
	if c.Client != nil {
		if err := checkPublicKey(c, c.Client.RelayKey, "client", "relay_key"); err != nil {
			return nil, nil, err
		}
		return c, nil, nil
	}
	var usable []config.Peer
	for _, peer := range c.Relay.Peers {
		if err := checkPublicKey(c, peer.PublicKey, "peers", peer.Name, "public_key"); err != nil {
			leftOut = append(leftOut, err)
		} else {
			usable = append(usable, peer)
		}
	}
	c.Relay.Peers = usable
	return c, leftOut, nil
}

// checkPublicKey refuses a point of low order, which shares no secret with any
// key (RFC 7748, section 6.1). config accepts one, so `peer remove` can mend the file.
func checkPublicKey(c *config.Config, key config.PublicKey, setting ...string) error {
	if _, err := curve25519.X25519(c.PrivateKey[:], key[:]); err != nil {
		return fmt.Errorf("%s: %s: no handshake can succeed with this key: copy the one that `sprouttunnel check` prints at the other end", c.Path, toml.Key(setting))
	}
	return nil
}

// Exposures returns a warning for each file of secrets that every user can read or write.
func Exposures(c *config.Config) (warnings []string) {
	for _, path := range []string{c.Path, c.PrivateKeyFile} {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o006 != 0 {
			warnings = append(warnings, path+" is open to every user of this machine: give it mode 0600 with chmod")
		}
	}
	return warnings
}
