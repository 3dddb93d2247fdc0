package meter_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

const ownPath = "github.com/tollgate-gw/tollgate/meter"

// layers has every package under internal. Each may import only those before it.
var layers = strings.Fields(`
	dates nilmap background yamltree testhook
	note counter rate lease
	docstore agenda roster memo account answer holding
	view align caller admit repair once status tend
	simulator metertest`)

// eachFile visits a package's files, without its tests.
func eachFile(t *testing.T, pkg string, visit func(name string, file *ast.File, imports []string)) {
	names := Must(filepath.Glob(filepath.Join("internal", pkg, "*.go")))(t)
	Equal(t, pkg+" has files", len(names) > 0, true)
	for _, name := range names {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		file := Must(parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution))(t)
		var imports []string
		for _, spec := range file.Imports {
			imports = append(imports, Must(strconv.Unquote(spec.Path.Value))(t))
		}
		visit(name, file, imports)
	}
}

func TestImportsRunOneWay(t *testing.T) {
	for _, dir := range Must(os.ReadDir("internal"))(t) {
		layer := slices.Index(layers, dir.Name())
		if layer < 0 {
			t.Errorf("give %s its place in layers", dir.Name())
			continue
		}
		eachFile(t, dir.Name(), func(name string, _ *ast.File, imports []string) {
			for _, imported := range imports {
				later := path.Dir(imported) == ownPath+"/internal" && slices.Index(layers, path.Base(imported)) > layer
				if later || (imported == ownPath && dir.Name() != "metertest") {
					t.Errorf("%s imports %s, which comes after it", name, imported)
				}
			}
		})
	}
}

// The simulator runs these on one goroutine, and a seed must replay them exactly.
func TestTheCoreHasNoLockClockGoroutineOrIO(t *testing.T) {
	impure := strings.Fields("context os net io syscall log runtime math/rand crypto/rand")
	clock := strings.Fields("Now Since Until After AfterFunc Sleep Tick NewTicker NewTimer")
	for _, pkg := range []string{"lease", "view", "align", "counter", "rate", "note"} {
		eachFile(t, pkg, func(name string, file *ast.File, imports []string) {
			for _, imported := range imports {
				if imported == "sync" || slices.ContainsFunc(impure, func(root string) bool { return strings.HasPrefix(imported+"/", root+"/") }) {
					t.Errorf("%s imports %s", name, imported)
				}
			}
			for node := range ast.Preorder(file) {
				switch node := node.(type) {
				case *ast.GoStmt, *ast.ChanType:
					t.Errorf("%s has a goroutine or a channel", name)
				case *ast.SelectorExpr:
					if from, ok := node.X.(*ast.Ident); ok && from.Name == "time" && slices.Contains(clock, node.Sel.Name) {
						t.Errorf("%s uses time.%s", name, node.Sel.Name)
					}
				}
			}
		})
	}
}
