package ops

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// AccountUsage is one account's row in the ranking of usage.
type AccountUsage struct {
	Account string `json:"account"`
	Plan    string `json:"plan"`
	Tally
}

func (s *Service) viewRanked(ctx context.Context, rows []ledger.Ranked) ([]AccountUsage, error) {
	stored, err := s.accounts.AccountsOf(ctx, mapped(rows, func(row ledger.Ranked) string { return row.Account }))
	byID := make(map[string]account.Account)
	for _, acct := range stored {
		byID[acct.ID] = acct
	}
	return mapped(rows, func(row ledger.Ranked) AccountUsage {
		plan := s.Plans.Of(new(byID[row.Account]))
		return AccountUsage{Account: row.Account, Plan: plan.Name, Tally: viewTally(row.Tally)}
	}), err
}

// Ranking is a page of the ranking of usage.
type Ranking struct {
	Page[AccountUsage]
	// What one credit is worth, if the config says.
	Credit *Credit `json:"credit,omitempty"`
}

// RankUsageInput is the input of RankUsage.
type RankUsageInput struct {
	DateRange
	Paging
}

// RankUsage lists the accounts that have usage on some days, most used first.
//
// Its cursor has the ID of a ranking, the ranking's days, and the amount and the account of the last row. The
// days apply unless the input names others. A node that does not have that ranking for those days makes a new
// ranking, and goes on in it after that row.
func (s *Service) RankUsage(ctx context.Context, actor Actor, in RankUsageInput) (Ranking, error) {
	now := s.now()
	cursor, cursorErr := parseRankCursor(in.position())
	days, daysErr := cmp.Or(in.DateRange, cursor.dates).days(now)
	if err := cmp.Or(actor.Require(Operator), in.validate(), daysErr, cursorErr); err != nil {
		return Ranking{}, err
	}
	ctx = longwork.Context(ctx)
	periods := ledger.Condense(days, ledger.DayOf(now))
	rows := s.node.Memory.rankings.find(cursor.ranking, periods)
	if rows == nil {
		var err error
		rows, err = ledger.Rank(ctx, s.usage, periods)
		if err != nil {
			return Ranking{}, err
		}
		if len(rows) > in.size() {
			cursor.ranking = s.node.Memory.rankings.add(periods, rows)
		}
	}
	if in.position() != "" {
		rows = rows[sort.Search(len(rows), func(i int) bool { return rows[i].Compare(cursor.last) > 0 }):]
	}
	rows, next := firstPage(rows, in.Paging, func(row ledger.Ranked) string {
		from, to := days[0].Start().Format(time.DateOnly), days[len(days)-1].Start().Format(time.DateOnly)
		return fmt.Sprintf("%s,%s,%s %d %s", cursor.ranking, from, to, row.Used(), row.Account)
	})
	views, err := s.viewRanked(ctx, rows)
	return Ranking{Page: newPage(views, next), Credit: s.credit()}, err
}

type rankCursor struct {
	ranking string
	// dates is zero in the cursor of an earlier release.
	dates DateRange
	last  ledger.Ranked
}

func parseRankCursor(position string) (cursor rankCursor, err error) {
	head, rest, _ := strings.Cut(position, " ")
	ranking, dates, _ := strings.Cut(head, ",")
	used, account, _ := strings.Cut(rest, " ")
	cursor = rankCursor{ranking: ranking, last: ledger.Ranked{Account: account}}
	if from, to, hasDates := strings.Cut(dates, ","); hasDates {
		cursor.dates = DateRange{From: &from, To: &to}
	}
	cursor.last.Quota, err = strconv.ParseInt(used, 10, 64)
	if err != nil && position != "" {
		return cursor, errBadCursor
	}
	return cursor, nil
}

// Bounds on the rankings that are kept for their later pages.
const (
	maxRankings    = 4
	keepRankingFor = 5 * time.Minute
)

// rankingCache keeps a ranking while it is being paged through. Its pages then cost
// little, and agree with each other while usage goes on.
type rankingCache struct {
	mu       sync.Mutex
	rankings []ranking
}

type ranking struct {
	id      string
	periods []ledger.Period
	rows    []ledger.Ranked
}

func (c *rankingCache) add(periods []ledger.Period, rows []ledger.Ranked) (id string) {
	id = rand.Text()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rankings = append(c.rankings, ranking{id: id, periods: periods, rows: rows})
	if len(c.rankings) > maxRankings {
		c.rankings = slices.Delete(c.rankings, 0, 1)
	}
	time.AfterFunc(keepRankingFor, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.rankings = slices.DeleteFunc(c.rankings, func(r ranking) bool { return r.id == id })
	})
	return id
}

// find returns nil for a ranking that is not kept, or that is of other periods.
func (c *rankingCache) find(id string, periods []ledger.Period) []ledger.Ranked {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.rankings {
		if r.id == id && slices.Equal(r.periods, periods) {
			return r.rows
		}
	}
	return nil
}

func (c *rankingCache) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rankings = nil
}
