package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"regexp"
)

// Linux allows 15 bytes. The rest keeps the name safe in paths and firewall rules.
var interfaceName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,14}$`)

// Load reads and checks a file. Its error has a line for each problem, with the
// file, the setting and the remedy.
func Load(path string) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, withSetupRemedy(err)
	}
	return Parse(path, data)
}

func withSetupRemedy(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: name a file with --config, or make one with `sprouttunnel init` on a relay or `sprouttunnel import` on a client", err)
	}
	return err
}

// Parse checks the contents of a file. The path names it in errors, and a
// relative path inside it starts from that directory.
func Parse(path string, data []byte) (*Config, error) {
	doc, err := decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	r := &reader{path: path}
	values := r.parseTOML(doc.text)
	if values == nil {
		return nil, r.err()
	}
	if len(values) == 0 {
		return nil, fmt.Errorf("%s: the file has no settings: `sprouttunnel init` writes a relay's, and `sprouttunnel peer add` a client's", path)
	}
	c := readConfig(r.newTable(nil, values))
	if err := r.err(); err != nil {
		return nil, err
	}
	return c, nil
}

func readConfig(top table) *Config {
	if version, ok := get[int64](top, "version", "a whole number, without quotes"); ok && version > Version {
		top.fail("version", "this release reads formats up to %d, not %d: upgrade sprouttunnel", Version, version)
		return nil // a newer format's settings would all look like mistakes
	} else if ok && version < 1 {
		top.fail("version", "there is no format %d: use %d", version, Version)
	}
	top.only(topSection)
	top.require("role", `add role = "relay" or role = "client"`)
	role := Role(top.choice("role", "", string(RoleRelay), string(RoleClient)))
	key, keyFile := readPrivateKey(top)
	c := &Config{
		Path:           top.reader.path,
		Role:           role,
		PrivateKey:     key,
		PrivateKeyFile: keyFile,
		Interface:      one(top, "interface", parseInterface),
		Addresses:      readAddresses(top),
		RemyTable:      one(top, "remy_table", top.reader.parsePath),
		Metrics:        readMetrics(top),
		LogLevel:       top.choice("log_level", "info", "debug", "info", "warn", "error"),
		DisableOffload: !top.boolean("offload", true),
		DisableHistory: !top.boolean("history", true),
	}
	if c.Interface == "" {
		c.Interface = DefaultInterface
	}
	switch c.Role {
	case RoleRelay:
		refuseTables(top, c.Role, "client", "links")
		c.Relay = readRelay(top, c)
	case RoleClient:
		refuseTables(top, c.Role, "relay", "peers")
		c.Client = readClient(top.table("client", clientSection), c)
		c.Client.DataPlans = readDataPlans(top)
	}
	return c
}

func refuseTables(top table, role Role, names ...string) {
	for _, name := range names {
		if top.has(name) {
			top.fail(name, "a %s has no such table: remove it, or change role", role)
		}
	}
}

func readPrivateKey(top table) (key Key, file string) {
	switch {
	case top.has("private_key") && top.has("private_key_file"):
		top.fail("private_key_file", "private_key is set too: keep one")
	case !top.has("private_key_file"):
		top.require("private_key", "add a key from `sprouttunnel genkey`, or set private_key_file")
		return one(top, "private_key", ParseKey), ""
	}
	key = one(top, "private_key_file", func(text string) (Key, error) {
		path, err := top.reader.parsePath(text)
		if err != nil {
			return Key{}, err
		}
		file = path
		data, err := readFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			return Key{}, fmt.Errorf("%w: put this machine's key from `sprouttunnel genkey` there", err)
		} else if err != nil {
			return Key{}, err
		}
		return decodeKey(data)
	})
	return key, file
}

func (r *reader) parsePath(text string) (string, error) {
	if _, err := ParseKey(text); err == nil || text == "" {
		return "", errors.New("this is not a path: name a file, or remove the line")
	}
	if filepath.IsAbs(text) {
		return text, nil
	}
	return filepath.Join(filepath.Dir(r.path), text), nil
}

func parseInterface(name string) (string, error) {
	if !interfaceName.MatchString(name) || name == "lo" || name == "all" || name == "default" {
		return "", fmt.Errorf("%q cannot name a device: use up to 15 letters, digits, - or _, such as %q", name, DefaultInterface)
	}
	return name, nil
}

func readMetrics(top table) netip.AddrPort {
	if on, ok := top.values["metrics"].(bool); ok {
		if on {
			return defaultMetrics
		}
		return netip.AddrPort{}
	}
	return one(top, "metrics", parseMetrics)
}
