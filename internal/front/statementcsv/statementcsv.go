// Package statementcsv writes statements as CSV, the same for the command and the console.
package statementcsv

import (
	"encoding/csv"
	"io"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/front/inert"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// amounts name those of ops.Statement.Amounts.
var amounts = []string{
	"opening", "bought", "given", "taken_back", "spent", "expired", "closing", "from_quota", "postpaid",
}

// Writer writes one file, a page at a time.
type Writer struct {
	csv   *csv.Writer
	begun bool
	// credit is that of the first page, so that a reload cannot change the columns partway.
	credit *ops.Credit
}

// NewWriter returns a writer that has written nothing.
func NewWriter(out io.Writer) *Writer { return &Writer{csv: csv.NewWriter(out)} }

// Write writes a row for each statement. The first page also has the names of the columns.
func (w *Writer) Write(page ops.Statements) error {
	rows := make([][]string, 0, len(page.Items)+1)
	if !w.begun {
		w.begun = true
		w.credit = page.Credit
		rows = append(rows, w.columns())
	}
	// Exact decimals are slow to work out, and most amounts are the same few, such as zero.
	decimals := make(map[int64]string)
	for _, s := range page.Items {
		rows = append(rows, w.row(s, decimals))
	}
	return w.csv.WriteAll(rows)
}

func (w *Writer) columns() []string {
	columns := append([]string{"account", "month", "plans"}, amounts...)
	if w.credit == nil {
		return columns
	}
	columns = append(columns, "currency")
	for _, name := range amounts {
		columns = append(columns, name+"_money")
	}
	return columns
}

func (w *Writer) row(s ops.Statement, decimals map[int64]string) []string {
	row := []string{inert.Cell(s.Account), inert.Cell(s.Month), inert.Cell(strings.Join(s.Plans, " "))}
	for _, amount := range s.Amounts() {
		row = append(row, strconv.FormatInt(amount, 10))
	}
	if w.credit == nil {
		return row
	}
	row = append(row, inert.Cell(w.credit.Currency))
	for _, amount := range s.Amounts() {
		if decimals[amount] == "" {
			decimals[amount] = w.credit.Money().Decimal(amount)
		}
		row = append(row, decimals[amount])
	}
	return row
}
