// Package docs checks the manual's links.
package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	repository = os.DirFS("../..")

	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

func read(t *testing.T, page string) string {
	t.Helper()
	text, err := fs.ReadFile(repository, page)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// anchors returns the names that GitHub gives a page's headings.
func anchors(text string) (names []string) {
	for _, match := range heading.FindAllStringSubmatch(text, -1) {
		name := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		names = append(names, strings.ReplaceAll(name, " ", "-"))
	}
	return names
}

// follow checks each link of a page, and returns the pages that they lead to.
func follow(t *testing.T, page string) (pages []string) {
	for _, match := range link.FindAllStringSubmatch(read(t, page), -1) {
		if strings.Contains(match[1], "://") {
			continue
		}
		file, anchor, _ := strings.Cut(match[1], "#")
		target := page
		if file != "" {
			target = path.Join(path.Dir(page), file)
		}
		if _, err := fs.Stat(repository, target); err != nil {
			t.Errorf("%s links to %s, which does not exist", page, match[1])
			continue
		}
		if anchor != "" && !slices.Contains(anchors(read(t, target)), anchor) {
			t.Errorf("%s links to %s, but that page has no such heading", page, match[1])
		}
		if path.Ext(target) == ".md" {
			pages = append(pages, target)
		}
	}
	return pages
}

func TestLinksResolveAndReachEveryPage(t *testing.T) {
	reached := []string{"README.md", "CONTRIBUTING.md", "SECURITY.md"}
	for i := 0; i < len(reached); i++ {
		for _, page := range follow(t, reached[i]) {
			if !slices.Contains(reached, page) {
				reached = append(reached, page)
			}
		}
	}
	err := fs.WalkDir(repository, "docs", func(page string, _ fs.DirEntry, err error) error {
		if path.Ext(page) == ".md" && !slices.Contains(reached, page) {
			t.Errorf("no link leads to %s", page)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
