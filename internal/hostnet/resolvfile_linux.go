package hostnet

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"sprouttunnel/internal/netmon"
)

func nameserverLines(servers []netip.Addr) (lines []byte) {
	for _, s := range servers {
		lines = fmt.Appendf(lines, "nameserver %s\n", s)
	}
	return lines
}

// ourResolvConf names servers and keeps the original's other settings.
func ourResolvConf(original []byte, servers []netip.Addr) []byte {
	content := append([]byte(netmon.ResolvConfHeader), nameserverLines(servers)...)
	for _, words := range netmon.Directives(original) {
		if words[0] != "nameserver" {
			content = append(content, strings.Join(words, " ")+"\n"...)
		}
	}
	return content
}

// takeResolvFile writes servers into the file unless they are there. Whatever
// another program has written since becomes the original to restore.
func (j *journal) takeResolvFile(servers []netip.Addr) (changed bool, err error) {
	current, err := netmon.ReadResolvConf(netmon.ResolvConfPath)
	missing := errors.Is(err, os.ErrNotExist)
	if err != nil && !missing {
		return false, err
	}
	if j.ResolvConf == nil || !bytes.HasPrefix(current, []byte(netmon.ResolvConfHeader)) {
		original := &savedFile{Missing: missing, Content: current}
		if j.unsaved != nil || !reflect.DeepEqual(original, j.ResolvConf) {
			j.ResolvConf = original
			if err := j.save(); err != nil {
				return false, err // A crash would lose the original.
			}
			// Saving is slow, and the other program may have been halfway through its write.
			// Its next write wakes the watcher again.
			if latest, _ := netmon.ReadResolvConf(netmon.ResolvConfPath); !bytes.Equal(latest, current) {
				return false, nil
			}
		}
	}
	want := ourResolvConf(j.ResolvConf.Content, servers)
	if bytes.Equal(current, want) {
		return false, nil
	}
	return true, overwrite(netmon.ResolvConfPath, want)
}

func (j *journal) restoreResolvFile() error {
	if j.ResolvConf == nil {
		return nil
	}
	current, err := netmon.ReadResolvConf(netmon.ResolvConfPath)
	switch {
	case errors.Is(err, os.ErrNotExist):
		err = nil
	case err != nil:
	case len(current) > 0 && !bytes.HasPrefix(current, []byte(netmon.ResolvConfHeader)):
		// Another program's text is newer than our copy.
	case j.ResolvConf.Missing:
		var target string
		if target, err = filepath.EvalSymlinks(netmon.ResolvConfPath); err == nil {
			err = os.Remove(target)
		}
	case !bytes.Equal(current, j.ResolvConf.Content):
		err = overwrite(netmon.ResolvConfPath, j.ResolvConf.Content)
	}
	if err != nil {
		return fmt.Errorf("restore %s: %w; run `sprouttunnel unblock` once it is writable", netmon.ResolvConfPath, err)
	}
	j.ResolvConf = nil
	_ = j.save() // Restoring again would be harmless.
	return nil
}

// overwrite writes in place. A rename would replace a symbolic link, fail on a
// bind mount, and lose the owner and security label. The file is never empty
// meanwhile, because it is cut to length last.
func overwrite(path string, content []byte) error {
	_, statErr := os.Stat(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if statErr != nil {
		_ = file.Chmod(0o644) // Whatever the umask; the file is ours, being new.
	}
	if _, err = file.Write(content); err == nil {
		err = errors.Join(file.Truncate(int64(len(content))), file.Sync())
	}
	return errors.Join(err, file.Close())
}
