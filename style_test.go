package tollgate_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// These tests keep the rules of style that the linter has no check for.

// sourceFiles returns the repository's files that have an extension.
func sourceFiles(t *testing.T, extension string) (names []string) {
	t.Helper()
	rig.Must(t, filepath.WalkDir(".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && strings.HasPrefix(entry.Name(), "."):
			return filepath.SkipDir
		case filepath.Ext(name) == extension:
			names = append(names, name)
		}
		return nil
	}))
	rig.Equal(t, "there are files with "+extension, len(names) > 0, true)
	return names
}

func TestLuaKeepsToTheWidthOfGo(t *testing.T) {
	t.Parallel()
	const width, tab = 120, "    "
	for _, name := range sourceFiles(t, ".lua") {
		text, err := os.ReadFile(name)
		rig.Must(t, err)
		for i, line := range strings.Split(string(text), "\n") {
			if utf8.RuneCountInString(strings.ReplaceAll(line, "\t", tab)) > width {
				t.Errorf("%s:%d: the line is over %d columns", name, i+1, width)
			}
		}
	}
}

func TestNoConditionHidesAnUnrelatedStatement(t *testing.T) {
	t.Parallel()
	files := token.NewFileSet()
	for _, name := range sourceFiles(t, ".go") {
		file, err := parser.ParseFile(files, name, nil, parser.SkipObjectResolution)
		rig.Must(t, err)
		for node := range ast.Preorder(file) {
			if first, conditions := splitCondition(node); first != nil && !setsAnyOf(first, conditions) {
				t.Errorf("%s: give this statement a line of its own", files.Position(first.Pos()))
			}
		}
	}
}

// splitCondition returns the statement with which an if or a switch starts, and what it then tests.
func splitCondition(node ast.Node) (first ast.Stmt, conditions []ast.Expr) {
	switch node := node.(type) {
	case *ast.IfStmt:
		return node.Init, []ast.Expr{node.Cond}
	case *ast.SwitchStmt:
		if node.Tag != nil {
			return node.Init, []ast.Expr{node.Tag}
		}
		for _, clause := range node.Body.List {
			conditions = append(conditions, clause.(*ast.CaseClause).List...)
		}
		return node.Init, conditions
	default:
		return nil, nil
	}
}

// setsAnyOf reports whether a statement assigns to something that one of the conditions reads.
func setsAnyOf(statement ast.Stmt, conditions []ast.Expr) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	if !ok {
		return false
	}
	read := make(map[string]bool)
	for _, condition := range conditions {
		for node := range ast.Preorder(condition) {
			if expr, ok := node.(ast.Expr); ok {
				read[types.ExprString(expr)] = true
			}
		}
	}
	return slices.ContainsFunc(assignment.Lhs, func(target ast.Expr) bool { return read[types.ExprString(target)] })
}
