package crash

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/internal/failpoint"
)

const module = "github.com/kvd-db/kvd"

func inspect(t *testing.T, path string, visit func(ast.Node)) {
	t.Helper()
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	for n := range ast.Preorder(file) {
		visit(n)
	}
}

// sources lists the files of this module that the packages are built from.
func sources(t *testing.T, packages ...string) []string {
	t.Helper()
	const format = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	out, err := exec.CommandContext(t.Context(), "go", append([]string{"list", "-deps", "-f", format}, packages...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	return strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' })
}

// The points of snapshot catch-up and of layout belong to no transaction.
// test/faults and test/layout have them.
func TestEveryFailpointIsInACell(t *testing.T) {
	var covered, declared []failpoint.Point
	for _, r := range routes() {
		covered = append(covered, r.points...)
	}
	inspect(t, "../../internal/failpoint/failpoint.go", func(n ast.Node) {
		if spec, ok := n.(*ast.ValueSpec); ok {
			name, _ := strconv.Unquote(spec.Values[0].(*ast.BasicLit).Value)
			declared = append(declared, failpoint.Point(name))
		}
	})
	for _, point := range slices.Concat(declared, covered) {
		testedElsewhere := strings.HasPrefix(string(point), "snapshot/") || strings.HasPrefix(string(point), "layout/")
		if !testedElsewhere && slices.Contains(covered, point) != slices.Contains(declared, point) {
			t.Errorf("%s must be both declared and on a route", point)
		}
	}
}

func isHook(e ast.Expr) bool {
	if selector, ok := e.(*ast.SelectorExpr); ok {
		e = selector.Sel
	}
	name, ok := e.(*ast.Ident)
	return ok && name.Name == "Failpoints"
}

// hookSetters returns the files that give a Failpoints field anything but the
// value of another one, or take its address.
func hookSetters(t *testing.T, packages ...string) (files []string) {
	for _, path := range sources(t, packages...) {
		inspect(t, path, func(n ast.Node) {
			var sets bool
			switch n := n.(type) {
			case *ast.KeyValueExpr:
				sets = isHook(n.Key) && !isHook(n.Value)
			case *ast.AssignStmt:
				sets = slices.ContainsFunc(n.Lhs, isHook)
			case *ast.UnaryExpr:
				sets = n.Op == token.AND && isHook(n.X)
			}
			if sets {
				files = append(files, path)
			}
		})
	}
	return files
}

func TestNoReleasedCodeSetsAFailpoint(t *testing.T) {
	if files := hookSetters(t, module+"/cmd/...", module+"/embedded", module+"/kv"); len(files) > 0 {
		t.Errorf("a hook is set in %s", files)
	}
	if len(hookSetters(t, module+"/internal/sim")) == 0 {
		t.Error("the search misses the hook that the simulator sets")
	}
}
