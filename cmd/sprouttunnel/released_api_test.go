package main

import (
	"bytes"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestReleasedGoAPI(t *testing.T) {
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		file, err := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.Export}}", path).Output()
		if err != nil {
			return nil, err
		}
		return os.Open(string(bytes.TrimSpace(file)))
	})
	var api []string
	for _, name := range []string{"config", "fairq", "forecast", "tunnel"} {
		pkg, err := compiled.Import("sprouttunnel/" + name)
		if err != nil {
			t.Fatal(err)
		}
		for _, member := range pkg.Scope().Names() {
			api = append(api, declarations(name, pkg.Scope().Lookup(member))...)
		}
	}
	keepsReleased(t, "api.txt", api)
}

// declarations gives an exported object a line, and one for each exported field
// and method. An interface is one line, since a new method breaks its implementers.
func declarations(parent string, object types.Object) []string {
	if !object.Exported() {
		return nil
	}
	name := parent + "." + object.Name()
	if _, isType := object.(*types.TypeName); !isType {
		return []string{name + " " + spell(object.Type())}
	}
	lines := []string{name + " " + spell(object.Type().Underlying())}
	if structure, ok := object.Type().Underlying().(*types.Struct); ok {
		for field := range structure.Fields() {
			lines = append(lines, declarations(name, field)...)
		}
	}
	for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		lines = append(lines, declarations(name, method.Obj())...)
	}
	return lines
}

// spell leaves out what a caller cannot depend on, such as the names of parameters.
func spell(t types.Type) string {
	var parts []string
	switch t := t.(type) {
	case *types.Struct:
		return fmt.Sprintf("struct, comparable: %t", types.Comparable(t))
	case *types.Signature:
		parameters := spell(t.Params())
		if t.Variadic() {
			parameters += "..."
		}
		return "func" + parameters + " " + spell(t.Results())
	case *types.Tuple:
		for v := range t.Variables() {
			parts = append(parts, spell(v.Type()))
		}
		return "(" + strings.Join(parts, ", ") + ")"
	case *types.Interface:
		for method := range t.Methods() {
			parts = append(parts, method.Name()+" "+spell(method.Type()))
		}
		return "interface{" + strings.Join(parts, "; ") + "}"
	}
	return types.TypeString(t, (*types.Package).Name)
}
