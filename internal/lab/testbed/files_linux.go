package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// privateDirs are where a VPN keeps state or changes the system.
var privateDirs = []string{"/etc", "/run", "/var/lib"}

// inheritedEtc is what ordinary programs need from the machine's /etc.
var inheritedEtc = []string{"passwd", "group", "protocols", "services", "ld.so.cache"}

// freshEtc names no resolver beyond the host itself.
var freshEtc = map[string]string{
	"hosts":         "127.0.0.1 localhost\n::1 localhost\n",
	"nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
	"resolv.conf":   "nameserver 127.0.0.1\n",
}

func isPrivate(path string) bool {
	return slices.ContainsFunc(privateDirs, func(dir string) bool {
		return strings.HasPrefix(filepath.Clean(path), dir+"/")
	})
}

// mountPrivateFiles covers privateDirs in the calling thread's new mount namespace.
func mountPrivateFiles() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("detaching from the machine's mounts: %w", err)
	}
	etc := map[string][]byte{}
	for _, name := range inheritedEtc {
		if data, err := os.ReadFile(filepath.Clean("/etc/" + name)); err == nil {
			etc[name] = data
		}
	}
	for name, text := range freshEtc {
		etc[name] = []byte(text)
	}
	for _, dir := range privateDirs {
		if err := unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=0755"); err != nil {
			return fmt.Errorf("mounting a private %s: %w", dir, err)
		}
	}
	for name, data := range etc {
		if err := os.WriteFile("/etc/"+name, data, 0o644); err != nil {
			return err
		}
	}
	// A fresh sysfs lists the host's interfaces. Some containers refuse the
	// mount, and nothing here depends on it.
	_ = unix.Mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	return nil
}
