package ops

import (
	"context"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// SummaryDays is how many days a Summary covers, up to today.
const SummaryDays = 30

// summaryTop is how many accounts a Summary names.
const summaryTop = 10

// Summary is the recent usage of all accounts.
type Summary struct {
	// A row for each day with usage.
	Days []Day `json:"days"`
	// The accounts that have used the most.
	Top []AccountUsage `json:"top"`
	// How many accounts have any usage.
	Accounts int       `json:"accounts"`
	AsOf     time.Time `json:"as_of"`
	// What one credit is worth, if the config says.
	Credit *Credit `json:"credit,omitempty"`
}

// SummarizeUsageInput is the input of SummarizeUsage.
type SummarizeUsageInput struct{}

// SummarizeUsage answers with an earlier summary if ctx ends before a new summary is made.
func (s *Service) SummarizeUsage(ctx context.Context, actor Actor, _ SummarizeUsageInput) (Summary, error) {
	if err := actor.Require(Operator); err != nil {
		return Summary{}, err
	}
	summary, _, err := s.node.Memory.summary.Get(ctx, 0, s.summarize)
	summary.Credit = s.credit() // not in summarize, whose result outlives a reload
	return summary, err
}

func (s *Service) summarize(ctx context.Context) (Summary, error) {
	asOf := s.now().UTC().Truncate(time.Second)
	days := lastDays(SummaryDays, asOf)
	sums, counted := make([]ledger.Tally, len(days)), make(map[string]bool)
	var top []ledger.Ranked
	err := s.usage.EachDaily(ctx, days, func(account string, tallies []ledger.Tally) {
		if counted[account] {
			return
		}
		row := ledger.Ranked{Account: account}
		for i, t := range tallies {
			sums[i].Add(t)
			row.Add(t)
		}
		if row.Used()+row.Sandbox > 0 {
			counted[account] = true
			at, _ := slices.BinarySearchFunc(top, row, ledger.Ranked.Compare)
			top = slices.Insert(top, at, row)
			top = top[:min(len(top), summaryTop)]
		}
	})
	if err != nil {
		return Summary{}, err
	}
	ranked, err := s.viewRanked(ctx, top)
	return Summary{Days: viewDays(days, sums), Top: ranked, Accounts: len(counted), AsOf: asOf}, err
}
