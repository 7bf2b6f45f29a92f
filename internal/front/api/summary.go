package api

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/cached"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

const (
	// SummaryDays is how many days a Summary covers, up to today.
	SummaryDays = 30
	summaryTop  = 10
)

// Memory is what a node keeps of the answers that read every account. The zero value is ready for use.
type Memory struct {
	summary   cached.Result[Summary]
	directory cached.Result[[]entry]
	changes   changeCounts
}

// forget is called after an erasure.
func (m *Memory) forget() {
	m.summary.Forget()
	m.directory.Forget()
	m.changes.forget()
}

// Summary is the recent usage of all accounts.
type Summary struct {
	// Days has a row for each day with usage, and Top for each of the accounts that have used the most.
	Days []Day          `json:"days"`
	Top  []AccountUsage `json:"top"`
	// Accounts counts those that have any.
	Accounts int       `json:"accounts"`
	AsOf     time.Time `json:"as_of"`
}

// summarizeUsage answers with an earlier summary if the request's context ends before a new one is made.
func (api *API) summarizeUsage(r *http.Request) (Summary, error) {
	summary, asOf, err := api.Memory.summary.Get(r.Context(), 0, api.summarize)
	summary.AsOf = asOf.UTC().Truncate(time.Second)
	return summary, err
}

func (api *API) summarize(ctx context.Context) (Summary, error) {
	now := time.Now()
	days := ledger.DaysBetween(now.UTC().AddDate(0, 0, 1-SummaryDays), now)
	sums, seen := make([]ledger.Tally, len(days)), make(map[string]bool)
	var top []ledger.Ranked
	err := api.Store.EachDaily(ctx, days, func(account string, tallies []ledger.Tally) {
		if seen[account] {
			return
		}
		row := ledger.Ranked{Account: account}
		for i, t := range tallies {
			sums[i].Add(t)
			row.Add(t)
		}
		if row.Used()+row.Sandbox > 0 {
			at, _ := slices.BinarySearchFunc(top, row, ledger.Ranked.Compare)
			top, seen[account] = slices.Insert(top, at, row), true
			top = top[:min(len(top), summaryTop)]
		}
	})
	if err != nil {
		return Summary{}, err
	}
	ranked, err := api.viewRanked(ctx, top, "")
	return Summary{Days: viewDays(days, sums), Top: ranked.Items, Accounts: len(seen)}, err
}

// entry is an account's ID, and its auth.SearchText.
type entry struct{ id, text string }

// QuickFind is the first n of GET accounts?q=, from an index in memory. Unless there are few accounts, that can be some
// seconds old, but an account is always found by its whole ID. It fails with the error of patience if that ends before there is an index.
func (api *API) QuickFind(ctx, patience context.Context, text string, n int) ([]Account, error) {
	index, _, indexErr := api.Memory.directory.Get(patience, 0, api.index)
	ids, lower := []string{text}, strings.ToLower(text)
	for i := 0; i < len(index) && len(ids) <= n; i++ {
		if strings.Contains(index[i].text, lower) && index[i].id != text {
			ids = append(ids, index[i].id)
		}
	}
	var found []Account
	for _, id := range ids {
		switch account, err := api.account(ctx, id); {
		case isNotFound(err):
		case err != nil:
			return nil, err
		default:
			found = append(found, api.viewAccount(account))
		}
	}
	return found[:min(len(found), n)], indexErr
}

func (api *API) index(ctx context.Context) ([]entry, error) {
	texts := make(map[string]string)
	err := api.eachWithoutRecord(ctx, func(a *account.Account) { texts[a.ID] = a.SearchText() })
	if err == nil {
		_, err = api.Store.FindAccounts(ctx, func(a *account.Account) bool {
			texts[a.ID] = a.SearchText()
			return false
		}, "", 1)
	}
	return mapped(slices.Sorted(maps.Keys(texts)), func(id string) entry { return entry{id, texts[id]} }), err
}
