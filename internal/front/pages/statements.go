package pages

import (
	"cmp"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/front/statementcsv"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// statementsPage is a page of one month's statements.
type statementsPage struct {
	list[ops.Statement]
	Month, LatestMonth string
}

func presentMonth() string { return time.Now().UTC().Format(ops.MonthLayout) }

func (v *visit) statements() {
	page := call(v, v.ops.ListStatements, ops.ListStatementsInput{
		Month:   v.filter("month"),
		Account: v.filter("account"),
		Paging:  v.paging("cursor", longList),
	})
	v.show("statements", "Statements", statementsPage{
		list:        listOf(v, page.Page, "/statements", "cursor"),
		Month:       cmp.Or(v.Query("month"), presentMonth()),
		LatestMonth: presentMonth(),
	})
}

// sendStatements answers with all of a month's statements as CSV. It holds only one page of them at a time.
func (v *visit) sendStatements() {
	month := cmp.Or(v.Query("month"), presentMonth())
	input := ops.ListStatementsInput{
		Month:   &month,
		Account: v.filter("account"),
		Paging:  ops.Paging{Limit: ops.MaxPageSize},
	}
	page := call(v, v.ops.ListStatements, input)
	if v.failure != nil {
		return
	}
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="statements-`+month+`.csv"`)
	file := statementcsv.NewWriter(v.w)
	for {
		// A write fails only if the client has left.
		if err := file.Write(page); err != nil || page.Next == "" {
			return
		}
		input.Cursor = page.Next
		page = call(v, v.ops.ListStatements, input)
		if v.failure != nil {
			v.Log.Warn("a download of statements has failed", zap.Error(v.failure))
			panic(http.ErrAbortHandler) // so that no browser takes a part of the file for the whole
		}
	}
}
