package ops

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// LabelUsage is what has been used under one label. Only calls to a model have tokens.
type LabelUsage struct {
	// Empty in the row of the usage that has no label, whose requests are not counted.
	Label            string `json:"label"`
	Used             int64  `json:"used"`
	Requests         int64  `json:"requests"`
	InputTokens      int64  `json:"input_tokens,omitempty"`
	OutputTokens     int64  `json:"output_tokens,omitempty"`
	CacheReadTokens  int64  `json:"cache_read_tokens,omitempty"`
	CacheWriteTokens int64  `json:"cache_write_tokens,omitempty"`
}

func (l *LabelUsage) add(kind ledger.CountKind, n int64) {
	switch kind {
	case ledger.LabelUsed:
		l.Used += n
	case ledger.LabelRequests:
		l.Requests += n
	case ledger.LabelInput:
		l.InputTokens += n
	case ledger.LabelOutput:
		l.OutputTokens += n
	case ledger.LabelCacheRead:
		l.CacheReadTokens += n
	case ledger.LabelCacheWrite:
		l.CacheWriteTokens += n
	}
}

// usageByLabel divides the days of an account's usage among its labels, most used first. The account's
// usage was read first, so a charge that has come since is not taken for a charge with no label.
func (s *Service) usageByLabel(ctx context.Context, usage *Usage, days []ledger.Period) ([]LabelUsage, error) {
	counts, err := s.usage.LabelUsage(ctx, usage.Account, slices.Compact(mapped(days, ledger.Period.Month)))
	if err != nil {
		return nil, err
	}
	byLabel := make(map[string]*LabelUsage)
	for count, n := range counts {
		if _, wanted := slices.BinarySearch(days, count.Day); !wanted {
			continue
		}
		if byLabel[count.Key] == nil {
			byLabel[count.Key] = &LabelUsage{Label: count.Key}
		}
		byLabel[count.Key].add(count.Kind, n)
	}
	var unlabeled int64
	for _, day := range usage.Days {
		unlabeled += day.Used
	}
	for _, row := range byLabel {
		unlabeled -= row.Used
	}
	if unlabeled > 0 {
		byLabel[""] = &LabelUsage{Used: unlabeled}
	}
	rows := slices.SortedFunc(maps.Values(byLabel), func(a, b *LabelUsage) int {
		return cmp.Or(cmp.Compare(b.Used, a.Used), cmp.Compare(a.Label, b.Label))
	})
	return mapped(rows, valueOf), nil
}
