package hostnet

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"sprouttunnel/internal/textfile"
)

const (
	resolvConfPath = "/etc/resolv.conf"
	// resolvConfHeader starts the file while it is ours. Later releases must
	// still recognise it.
	resolvConfHeader = "# Written by sprouttunnel, which restores the original when it stops.\n"
	// maxResolvConf bounds the copy in the journal; real files are under 2 KiB.
	maxResolvConf = 1 << 20
)

func readResolvConf(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	content, err := io.ReadAll(io.LimitReader(file, maxResolvConf+1))
	if len(content) > maxResolvConf {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return content, err
}

// directives splits resolv.conf into the words of each line, without comments.
func directives(content []byte) (lines [][]string) {
	for line := range strings.FieldsFuncSeq(textfile.Decode(content), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if comment := strings.IndexAny(line, "#;"); comment >= 0 {
			line = line[:comment]
		}
		if words := strings.Fields(line); len(words) > 1 {
			words[0] = strings.ToLower(words[0])
			lines = append(lines, words)
		}
	}
	return lines
}

func parseNameservers(content []byte) (servers []netip.Addr) {
	for _, words := range directives(content) {
		if addr, err := netip.ParseAddr(words[1]); err == nil && words[0] == "nameserver" {
			servers = append(servers, addr.Unmap())
		}
	}
	return servers
}

func nameserverLines(servers []netip.Addr) (lines []byte) {
	for _, s := range servers {
		lines = fmt.Appendf(lines, "nameserver %s\n", s)
	}
	return lines
}

// ourResolvConf names servers and keeps the original's other settings.
func ourResolvConf(original []byte, servers []netip.Addr) []byte {
	content := append([]byte(resolvConfHeader), nameserverLines(servers)...)
	for _, words := range directives(original) {
		if words[0] != "nameserver" {
			content = append(content, strings.Join(words, " ")+"\n"...)
		}
	}
	return content
}

// takeResolvFile writes servers into the file unless they are there. Whatever
// another program has written since becomes the original to restore.
func (j *journal) takeResolvFile(servers []netip.Addr) (changed bool, err error) {
	current, err := readResolvConf(resolvConfPath)
	missing := errors.Is(err, os.ErrNotExist)
	if err != nil && !missing {
		return false, err
	}
	if j.ResolvConf == nil || !bytes.HasPrefix(current, []byte(resolvConfHeader)) {
		original := &savedFile{Missing: missing, Content: current}
		if j.unsaved != nil || !reflect.DeepEqual(original, j.ResolvConf) {
			j.ResolvConf = original
			if err := j.save(); err != nil {
				return false, err // A crash would lose the original.
			}
			// Saving is slow, and the other program may have been halfway through its write.
			// Its next write wakes the watcher again.
			if latest, _ := readResolvConf(resolvConfPath); !bytes.Equal(latest, current) {
				return false, nil
			}
		}
	}
	want := ourResolvConf(j.ResolvConf.Content, servers)
	if bytes.Equal(current, want) {
		return false, nil
	}
	return true, overwrite(resolvConfPath, want)
}

func (j *journal) restoreResolvFile() error {
	if j.ResolvConf == nil {
		return nil
	}
	current, err := readResolvConf(resolvConfPath)
	switch {
	case errors.Is(err, os.ErrNotExist):
		err = nil
	case err != nil:
	case len(current) > 0 && !bytes.HasPrefix(current, []byte(resolvConfHeader)):
		// Another program's text is newer than our copy.
	case j.ResolvConf.Missing:
		var target string
		if target, err = filepath.EvalSymlinks(resolvConfPath); err == nil {
			err = os.Remove(target)
		}
	case !bytes.Equal(current, j.ResolvConf.Content):
		err = overwrite(resolvConfPath, j.ResolvConf.Content)
	}
	if err != nil {
		return fmt.Errorf("restore %s: %w; run `sprouttunnel unblock` once it is writable", resolvConfPath, err)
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

// SystemResolvers returns the servers that /etc/resolv.conf names now.
func SystemResolvers() []netip.Addr {
	content, _ := readResolvConf(resolvConfPath) // An unreadable file names none.
	return parseNameservers(content)
}
