package layout

import (
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite "+promisedFile)

const promisedFile = "testdata/exported.txt"

// typeName returns the name in a receiver's or an embedded field's type, and whether it is of the same package.
func typeName(e ast.Expr) (name string, local bool) {
	switch e := e.(type) {
	case *ast.Ident:
		return e.Name, true
	case *ast.SelectorExpr:
		return e.Sel.Name, false
	case *ast.StarExpr:
		return typeName(e.X)
	case *ast.IndexExpr:
		return typeName(e.X)
	case *ast.IndexListExpr:
		return typeName(e.X)
	}
	return "", false
}

// declarations holds a package's names. Members and embeds are by type, and the members of "" are the package's own.
type declarations struct{ members, embeds map[string][]string }

func (d declarations) add(owner string, names ...*ast.Ident) {
	for _, name := range names {
		d.members[owner] = append(d.members[owner], name.Name)
	}
}

func (d declarations) addFields(owner string, fields *ast.FieldList) {
	for _, field := range fields.List {
		if d.add(owner, field.Names...); field.Names == nil {
			name, local := typeName(field.Type)
			if d.members[owner] = append(d.members[owner], name); local && !ast.IsExported(name) {
				d.embeds[owner] = append(d.embeds[owner], name)
			}
		}
	}
}

// visit is for ast.Inspect.
func (d declarations) visit(node ast.Node) bool {
	switch node := node.(type) {
	case *ast.File, *ast.GenDecl:
		return true
	case *ast.FuncDecl:
		owner := ""
		if node.Recv != nil {
			owner, _ = typeName(node.Recv.List[0].Type)
		}
		d.add(owner, node.Name)
	case *ast.ValueSpec:
		d.add("", node.Names...)
	case *ast.TypeSpec:
		switch d.add("", node.Name); t := node.Type.(type) {
		case *ast.StructType:
			d.addFields(node.Name.Name, t.Fields)
		case *ast.InterfaceType:
			d.addFields(node.Name.Name, t.Methods)
		}
	}
	return false
}

// exportedOf returns a type's exported members, with those that it gains from unexported types.
func (d declarations) exportedOf(owner string) []string {
	names := slices.DeleteFunc(slices.Clone(d.members[owner]), func(name string) bool { return !ast.IsExported(name) })
	for _, embedded := range d.embeds[owner] {
		names = append(names, d.exportedOf(embedded)...)
	}
	return names
}

func exportedNames(pkg string, files ...*ast.File) (names []string) {
	d := declarations{members: map[string][]string{}, embeds: map[string][]string{}}
	for _, file := range files {
		ast.Inspect(file, d.visit)
	}
	for _, name := range d.exportedOf("") {
		names = append(names, pkg+"."+name)
		for _, member := range d.exportedOf(name) {
			names = append(names, pkg+"."+name+"."+member)
		}
	}
	return names
}

func TestExportedNamesAreThosePromised(t *testing.T) {
	var exported []string
	for pkg, files := range productFiles(t, parser.SkipObjectResolution) {
		if !slices.Contains(strings.Split(pkg, "/"), "internal") && files[0].Name.Name != "main" {
			exported = append(exported, exportedNames(pkg, files...)...)
		}
	}
	exported = slices.Compact(slices.Sorted(slices.Values(exported)))
	if *update {
		if err := os.WriteFile(promisedFile, []byte(strings.Join(exported, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	list, err := os.ReadFile(promisedFile)
	if err != nil {
		t.Fatal(err)
	}
	promised := strings.Fields(string(list))
	for _, name := range promised {
		if !slices.Contains(exported, name) {
			t.Errorf("%s is gone. If a release had it, bring it back; if not, run this test with -update.", name)
		}
	}
	for _, name := range exported {
		if !slices.Contains(promised, name) {
			t.Errorf("%s is newly exported. Unexport it, or promise to keep it by running this test with -update.", name)
		}
	}
}

func TestEveryKindOfExportedNameIsFound(t *testing.T) {
	file, err := parser.ParseFile(token.NewFileSet(), "p.go", `package p
		const Constant, hidden = 1, 2
		var Variable = func() { type Local struct{} }
		func Function() {}
		type Interface interface{ Method(); sealed() }
		type Struct[T any] struct{ Field, field T; *inner; io.Reader }
		func (*Struct[T]) Method() {}
		type inner struct{ Promoted int }`, 0)
	if err != nil {
		t.Fatal(err)
	}
	const want = "p.Constant p.Variable p.Function p.Interface p.Interface.Method p.Struct p.Struct.Field p.Struct.Reader p.Struct.Method p.Struct.Promoted"
	if got := strings.Join(exportedNames("p", file), " "); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
