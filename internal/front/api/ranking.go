package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// AccountUsage is one account's row in the ranking of usage.
type AccountUsage struct {
	Account string `json:"account"`
	Plan    string `json:"plan"`
	Tally
}

// Bounds on the rankings that are kept for their later pages.
const (
	maxRankings    = 4
	keepRankingFor = 5 * time.Minute
)

// rankings keeps each ranking while it is being paged through. Its pages then cost little, and
// agree with each other while usage goes on.
var rankings rankingCache

type rankingCache struct {
	mu   sync.Mutex
	kept []keptRanking
}

type keptRanking struct {
	id   string
	rows []ledger.Ranked
}

func (c *rankingCache) keep(rows []ledger.Ranked) (id string) {
	id = rand.Text()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kept = append(c.kept, keptRanking{id, rows}); len(c.kept) > maxRankings {
		c.kept = slices.Delete(c.kept, 0, 1)
	}
	time.AfterFunc(keepRankingFor, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.kept = slices.DeleteFunc(c.kept, func(r keptRanking) bool { return r.id == id })
	})
	return id
}

func (c *rankingCache) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.kept = nil
}

// find returns nil for a ranking that is not kept.
func (c *rankingCache) find(id string) []ledger.Ranked {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.kept, func(r keptRanking) bool { return r.id == id }); i >= 0 {
		return c.kept[i].rows
	}
	return nil
}

// rankUsage has for its cursor the ID of a ranking, and the amount and account of the last row. With
// those, a node that does not have the ranking can go on in a new one.
func (api *API) rankUsage(r *http.Request) (page Page[AccountUsage], err error) {
	cursor, n, err := pageOf(r)
	now := time.Now()
	days, daysErr := daysOf(r, now)
	if err = cmp.Or(err, daysErr); err != nil {
		return page, err
	}
	var last ledger.Ranked
	id, rest, _ := strings.Cut(cursor, " ")
	used, account, _ := strings.Cut(rest, " ")
	if last.Quota, err = strconv.ParseInt(used, 10, 64); err != nil && cursor != "" {
		return page, errBadCursor
	}
	rows := rankings.find(id)
	if rows == nil {
		if rows, err = ledger.Rank(r.Context(), api.Store, ledger.Condense(days, ledger.DayOf(now))); err != nil {
			return page, err
		}
		if len(rows) > n {
			id = rankings.keep(rows)
		}
	}
	if last.Account = account; cursor != "" {
		rows = rows[sort.Search(len(rows), func(i int) bool { return rows[i].Compare(last) > 0 }):]
	}
	var next string
	if len(rows) > n {
		rows, next = rows[:n], fmt.Sprint(id, " ", rows[n-1].Used(), " ", rows[n-1].Account)
	}
	return api.viewRanked(r.Context(), rows, next)
}

func (api *API) viewRanked(ctx context.Context, rows []ledger.Ranked, next string) (Page[AccountUsage], error) {
	stored, err := api.Store.AccountsOf(ctx, mapped(rows, func(row ledger.Ranked) string { return row.Account }))
	accounts := make(map[string]account.Account)
	for _, account := range stored {
		accounts[account.ID] = account
	}
	return newPage(rows, next, func(row ledger.Ranked) AccountUsage {
		return AccountUsage{row.Account, api.Plans.Of(new(accounts[row.Account])).Name, viewTally(row.Tally)}
	}), err
}
