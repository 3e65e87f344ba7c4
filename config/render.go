package config

import (
	"embed"
	"fmt"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"text/template"

	"github.com/BurntSushi/toml"
)

//go:embed templates
var templateFiles embed.FS

// render fills in a template. Every value has been checked, so none needs escaping.
func render(name string, values map[string]any) (string, error) {
	t, err := template.New(name).Funcs(template.FuncMap{"list": formatList}).ParseFS(templateFiles, "templates/*")
	if err != nil {
		return "", err
	}
	var text strings.Builder
	err = t.Execute(&text, values)
	return text.String(), err
}

func formatList(slice any) string {
	var items []string
	for _, item := range reflect.ValueOf(slice).Seq2() {
		items = append(items, strconv.Quote(fmt.Sprint(item)))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// renderPeer returns a peer's entry in the relay's file, and its own file.
func renderPeer(c *Config, peer Peer, privateKey Key, addresses []netip.Prefix) (entry, client string, err error) {
	var resolvers []netip.Addr
	for _, own := range c.Addresses {
		resolvers = append(resolvers, own.Addr())
	}
	values := map[string]any{
		"Version":   Version,
		"Table":     toml.Key{"peers", peer.Name},
		"Peer":      peer,
		"Addresses": addresses,
		"RelayKey":  c.PrivateKey.Public(),
		"Relay":     c.Relay,
		"Resolvers": resolvers,
	}
	if !privateKey.IsZero() {
		values["PrivateKey"] = privateKey.Reveal()
	}
	if entry, err = render("peer.toml", values); err != nil {
		return "", "", err
	}
	client, err = render("client.toml", values)
	return entry, client, err
}
