package pages

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// labelTable is usage by label, most used first.
type labelTable struct {
	Rows   []ops.LabelUsage
	Credit *ops.Credit
	// HasTokens is whether any label is a model's.
	HasTokens bool
}

// labelTablesOf returns the labels that a page shows at once, and those that it folds away. Both are
// empty if no usage has a label.
func labelTablesOf(usage ops.Usage) (first, rest labelTable) {
	if !slices.ContainsFunc(usage.Labels, func(l ops.LabelUsage) bool { return l.Label != "" }) {
		return first, rest
	}
	shown := min(len(usage.Labels), shortList)
	return newLabelTable(usage.Labels[:shown], usage.Credit), newLabelTable(usage.Labels[shown:], usage.Credit)
}

func newLabelTable(rows []ops.LabelUsage, credit *ops.Credit) labelTable {
	return labelTable{Rows: rows, Credit: credit, HasTokens: slices.ContainsFunc(rows, hasTokens)}
}

func hasTokens(l ops.LabelUsage) bool {
	return l.InputTokens+l.OutputTokens+l.CacheReadTokens+l.CacheWriteTokens > 0
}
