package style

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
)

const root = "../.."

// mentions reports whether an expression uses the variable with this name.
func mentions(expression ast.Expr, name string) bool {
	found := false
	ast.Inspect(expression, func(node ast.Node) bool {
		if variable, ok := node.(*ast.Ident); ok && variable.Name == name {
			found = true
		}
		return !found
	})
	return found
}

// belongsTo reports whether the statement at the head of an if only prepares its
// condition. It may declare a variable that the condition tests, or assign the
// results of one call whose error the condition tests.
func belongsTo(head ast.Stmt, condition ast.Expr) bool {
	assignment, ok := head.(*ast.AssignStmt)
	if !ok {
		return false
	}
	_, isCall := assignment.Rhs[0].(*ast.CallExpr)
	for _, target := range assignment.Lhs {
		variable, ok := target.(*ast.Ident)
		if !ok || !mentions(condition, variable.Name) {
			continue
		}
		isError := variable.Name == "err" || strings.HasSuffix(variable.Name, "Err")
		if assignment.Tok == token.DEFINE || isError && isCall && len(assignment.Rhs) == 1 {
			return true
		}
	}
	return false
}

// hiddenActions returns the statements in the head of an if or a switch that read
// as conditional, and are not.
func hiddenActions(file *ast.File) []token.Pos {
	var found []token.Pos
	ast.Inspect(file, func(node ast.Node) bool {
		switch statement := node.(type) {
		case *ast.IfStmt:
			if statement.Init != nil && !belongsTo(statement.Init, statement.Cond) {
				found = append(found, statement.Pos())
			}
		case *ast.SwitchStmt:
			assignment, ok := statement.Init.(*ast.AssignStmt)
			declares := ok && assignment.Tok == token.DEFINE
			if statement.Init != nil && !declares {
				found = append(found, statement.Pos())
			}
		}
		return true
	})
	return found
}

func TestHiddenActionsAreRecognized(t *testing.T) {
	for statement, want := range map[string]int{
		"if err := f(); err != nil {}":       0,
		"if v, err = f(); err != nil {}":     0,
		"switch v := f(); {}":                0,
		"if h.asking = false; h.doubt {}":    1,
		"if size += n; size > limit {}":      1,
		"if cancel(); done {}":               1,
		"if v := f(); done {}":               1,
		"if a, err = 1, f(); err != nil {}":  1,
		"switch count++; { case count > 1:}": 1,
	} {
		file, err := parser.ParseFile(token.NewFileSet(), "", "package p; func _() { "+statement+" }", 0)
		if err != nil {
			t.Fatal(err)
		}
		if got := len(hiddenActions(file)); got != want {
			t.Errorf("%s hides %d actions; want %d", statement, got, want)
		}
	}
}

func TestNoConditionHidesAnAction(t *testing.T) {
	positions := token.NewFileSet()
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".go" {
			return err
		}
		file, err := parser.ParseFile(positions, path, nil, parser.ParseComments)
		if err != nil || ast.IsGenerated(file) {
			return err
		}
		for _, position := range hiddenActions(file) {
			t.Errorf("%s: give the statement before the semicolon a line of its own", positions.Position(position))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
