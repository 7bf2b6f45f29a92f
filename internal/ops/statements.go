package ops

import (
	"cmp"
	"context"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

type statementStore interface {
	plan.Pasts
	AccountsOf(ctx context.Context, ids []string) ([]account.Account, error)
	LedgerAccounts(ctx context.Context, after string, n int) ([]string, error)
	Histories(ctx context.Context, accounts []string) ([]ledger.History, error)
	Sums(ctx context.Context, account string, names []ledger.Sum) (ledger.SumMap, error)
}

// MonthLayout is how a month is written, for time.Format.
const MonthLayout = "2006-01"

const (
	// maxStatementBatches bounds the batches of ledgers that one page reads, since any number of accounts
	// can have nothing to say for a month. No batch is larger than a page can be, with one to spare.
	maxStatementBatches = 10
	// expiriesAtOnce bounds the calls with which a page has the store expire credits.
	expiriesAtOnce = 16
)

// Statement is what became of an account's credits in one UTC month. Every amount is in whole credits.
type Statement struct {
	Account string `json:"account"`
	Month   string `json:"month" schema:"example: 2030-01"`
	// The plans that the account was on in the month, by their present names.
	Plans []string `json:"plans"`
	// The closing of the month before. Negative if the account was overdrawn.
	Opening int64 `json:"opening"`
	// Paid for through Stripe.
	Bought int64 `json:"bought"`
	// Granted by an operator.
	Given int64 `json:"given"`
	// Taken away by an operator, a refund or a dispute.
	TakenBack int64 `json:"taken_back"`
	// Usage that credits paid for.
	Spent   int64 `json:"spent"`
	Expired int64 `json:"expired"`
	// opening + bought + given - taken_back - spent - expired.
	Closing int64 `json:"closing"`
	// Usage that a quota paid for.
	FromQuota int64 `json:"from_quota"`
	// Usage that is billed afterwards.
	Postpaid int64 `json:"postpaid"`
}

func viewStatement(account, month string, s ledger.Statement) Statement {
	return Statement{
		Account:   account,
		Month:     month,
		Opening:   s.Opening,
		Bought:    s.Bought,
		Given:     s.Given,
		TakenBack: s.TakenBack,
		Spent:     s.Spent,
		Expired:   s.Expired,
		Closing:   s.Closing,
		FromQuota: s.FromQuota,
		Postpaid:  s.Postpaid,
	}
}

// Amounts returns the statement's amounts, in the order of its fields.
func (s Statement) Amounts() []int64 {
	return []int64{s.Opening, s.Bought, s.Given, s.TakenBack, s.Spent, s.Expired, s.Closing, s.FromQuota, s.Postpaid}
}

// Statements is a page of statements, in the order of their accounts. It can be short or empty, and still have a next.
type Statements struct {
	Page[Statement]
	// What one credit is worth, if the config says.
	Credit *Credit `json:"credit,omitempty"`
}

// ListStatementsInput is the input of ListStatements.
type ListStatementsInput struct {
	// A UTC month that has begun. Default: the present one.
	Month *string `query:"month" schema:"example: 2030-01"`
	// Only this account's statement.
	Account *string `query:"account"`
	Paging
}

// start returns the month, and the account after which the page starts. A cursor has both, so that a listing
// stays in its month when the next one begins.
func (in ListStatementsInput) start(now time.Time) (month time.Time, after string, err error) {
	month = startOfMonth(now)
	if in.Month != nil {
		month, err = parseMonth(*in.Month, now)
	}
	if err != nil || in.Cursor == "" {
		return month, "", err
	}
	text, after, _ := strings.Cut(in.position(), " ")
	ofCursor, err := parseMonth(text, now)
	if err != nil || in.Month != nil && !ofCursor.Equal(month) {
		return month, "", errBadCursor
	}
	return ofCursor, after, nil
}

func parseMonth(text string, now time.Time) (time.Time, error) {
	month, err := time.Parse(MonthLayout, text)
	if err != nil || month.Year() < 1970 {
		return month, Invalidf("month must be a year from 1970 on and a month, such as 2030-01")
	}
	if month.After(now) {
		return month, Invalidf("month %s has not begun; the present month is %s, in UTC",
			text, now.UTC().Format(MonthLayout))
	}
	return month, nil
}

// ListStatements lists the statement of each account for a month, unless all of its amounts are zero.
func (s *Service) ListStatements(ctx context.Context, actor Actor, in ListStatementsInput) (Statements, error) {
	month, after, startErr := in.start(s.now())
	if err := cmp.Or(actor.requireOnList(in.Account, Operator), in.validate(), startErr); err != nil {
		return Statements{}, err
	}
	ctx = longwork.Context(ctx)
	var items []Statement
	var next string
	var err error
	if in.Account == nil {
		items, next, err = s.findStatements(ctx, month, after, in.Paging)
	} else if *in.Account > after {
		items, err = s.statementsOf(ctx, month, []string{*in.Account})
	}
	if err != nil {
		return Statements{}, err
	}
	if next != "" {
		next = month.Format(MonthLayout) + " " + next
	}
	err = s.namePlans(ctx, ledger.MonthOf(month), items)
	return Statements{Page: newPage(items, next), Credit: s.credit()}, err
}

// findStatements returns a page of statements, and the account after which the next page starts, or "".
func (s *Service) findStatements(
	ctx context.Context, month time.Time, after string, p Paging,
) (items []Statement, next string, err error) {
	batchSize := p.size() + 1
	for range maxStatementBatches {
		accounts, err := s.statements.LedgerAccounts(ctx, after, batchSize)
		if err != nil {
			return nil, "", err
		}
		found, err := s.statementsOf(ctx, month, accounts)
		if err != nil {
			return nil, "", err
		}
		items = append(items, found...)
		if len(items) > p.size() || len(accounts) < batchSize {
			items, next = firstPage(items, p, func(item Statement) string { return item.Account })
			return items, next, nil
		}
		after = accounts[len(accounts)-1]
		batchSize = MaxPageSize
	}
	return items, after, nil
}

// statementsOf leaves out the statements that are all zero. The others lack their plans.
func (s *Service) statementsOf(ctx context.Context, month time.Time, accounts []string) ([]Statement, error) {
	histories, err := s.historiesOf(ctx, accounts)
	if err != nil {
		return nil, err
	}
	period, name := ledger.MonthOf(month), month.Format(MonthLayout)
	items := make([]Statement, 0, len(histories))
	for _, h := range histories {
		if statement := h.Statement(period); statement != (ledger.Statement{}) {
			items = append(items, viewStatement(h.Account, name, statement))
		}
	}
	return items, nil
}

// historiesOf has the store expire the credits that are due, which would otherwise change a month after its end.
func (s *Service) historiesOf(ctx context.Context, accounts []string) ([]ledger.History, error) {
	histories, err := s.statements.Histories(ctx, accounts)
	if err != nil {
		return nil, err
	}
	now, isOutdated := s.now(), false
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(expiriesAtOnce)
	for _, h := range histories {
		if h.AwaitsExpiry(now) {
			isOutdated = true
			group.Go(func() error {
				_, err := s.statements.Sums(groupCtx, h.Account, ledger.BalanceSums)
				return err
			})
		}
	}
	if err := group.Wait(); err != nil || !isOutdated {
		return histories, err
	}
	return s.statements.Histories(ctx, accounts)
}

// namePlans fills in the plans of some statements.
func (s *Service) namePlans(ctx context.Context, month ledger.Period, items []Statement) error {
	ids := mapped(items, func(item Statement) string { return item.Account })
	// The accounts are read first, so that a plan which is left meanwhile is in one read or the other.
	records, err := s.statements.AccountsOf(ctx, ids)
	if err != nil {
		return err
	}
	pasts, err := s.statements.PastPlans(ctx, ids)
	if err != nil {
		return err
	}
	byID := make(map[string]*account.Account, len(records))
	for i := range records {
		byID[records[i].ID] = &records[i]
	}
	noRecord := new(account.Account)
	for i, id := range ids {
		items[i].Plans = s.Plans.NamesIn(month, cmp.Or(byID[id], noRecord), pasts[i])
	}
	return nil
}
