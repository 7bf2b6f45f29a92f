package cli

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// formatAmount writes an amount of credits.
type formatAmount func(credits int64) string

// amountTable says how to print a T that has amounts of credits.
type amountTable[T any] struct {
	columns []string
	// amounts names the columns that row writes with its formatAmount.
	amounts []string
	row     func(T, formatAmount) []string
}

// forPeople has the amounts as money, unless credit is nil.
func (t amountTable[T]) forPeople(credit *ops.Credit) table[T] {
	return table[T]{t.columns, func(v T) []string { return t.row(v, credit.Money().Format) }}
}

// forOutput is forPeople, except in CSV. Programs read that, so its amounts stay in whole
// credits, and the money follows in columns of its own.
func (t amountTable[T]) forOutput(c *client, credit *ops.Credit) table[T] {
	if !c.asCSV || credit == nil {
		return t.forPeople(credit)
	}
	columns := slices.Clone(t.columns)
	for _, name := range t.amounts {
		columns = append(columns, name+" MONEY")
	}
	return table[T]{append(columns, "CURRENCY"), func(v T) []string {
		cells, asMoney := t.row(v, formatInt), t.row(v, credit.Money().Decimal)
		for _, name := range t.amounts {
			cells = append(cells, asMoney[slices.Index(t.columns, name)])
		}
		return append(cells, credit.Currency)
	}}
}
