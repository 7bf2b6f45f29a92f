package ops

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

type usageStore interface {
	ledger.Reports
	ledger.LabelReports
	Sums(ctx context.Context, account string, names []ledger.Sum) (ledger.SumMap, error)
}

// Usage is what an account has used and has left. The period is the quota's, or else the month.
type Usage struct {
	Account     string    `json:"account"`
	Plan        string    `json:"plan"`
	Postpaid    bool      `json:"postpaid"`
	PeriodStart time.Time `json:"period_start"`
	PeriodEnd   time.Time `json:"period_end"`
	Used        int64     `json:"used"`
	SandboxUsed int64     `json:"sandbox_used"`
	// Null if the plan has no quota.
	Quota *int64 `json:"quota"`
	// Null if the plan has no quota.
	QuotaRemaining *int64 `json:"quota_remaining"`
	Balance
	Debt Debt `json:"debt"`
	// The part of used that is postpaid.
	PostpaidUsed int64 `json:"postpaid_used"`
	// Null if postpaid usage has no limit.
	SpendLimit *int64 `json:"spend_limit"`
	// The features of the plan, and the account's own.
	Features []string `json:"features"`
	// What is left of each limit on cost.
	CostLimits []CostLimitLeft `json:"cost_limits"`
	// What one credit is worth, if the config says.
	Credit *Credit `json:"credit,omitempty"`
	// A row for each day with usage.
	Days []Day `json:"days"`
	// Only with by=key. A row for each key with usage on those days.
	Keys []KeyUsage `json:"keys,omitzero"`
	// Only with by=label. A row for each label with usage on those days.
	Labels []LabelUsage `json:"labels,omitzero"`

	// lackOfFunds is the 402 that a meter would give a request that costs 1, or nil.
	lackOfFunds *problem.Problem
}

// CostLimitLeft is a limit on cost, and what is left of it once running requests are counted.
type CostLimitLeft struct {
	CostLimit
	Remaining int64 `json:"remaining"`
}

// Credit is what one credit is worth.
type Credit struct {
	// A decimal, such as 0.001.
	Amount   string `json:"amount"`
	Currency string `json:"currency"`
}

// Money returns what formats credits as money. c may be nil.
func (c *Credit) Money() *money.Credit { return (*money.Credit)(c) }

// credit returns nil unless the config says what a credit is worth.
func (s *Service) credit() *Credit { return (*Credit)(s.Plans.Credit) }

// Balance is an account's prepaid credits.
type Balance struct {
	Credits int64 `json:"credits"`
	// Set aside by running requests, besides credits.
	Held int64 `json:"held"`
}

// Debt is what can make api_billing refuse an account.
type Debt struct {
	Suspended      bool      `json:"suspended"`
	UnpaidInvoices []Invoice `json:"unpaid_invoices"`
}

// Day is one UTC day's usage.
type Day struct {
	Date string `json:"date" schema:"format: date"`
	Tally
}

// Tally is what has been charged, and where it was taken from.
type Tally struct {
	Used        int64 `json:"used"`
	FromQuota   int64 `json:"from_quota"`
	FromCredits int64 `json:"from_credits"`
	Postpaid    int64 `json:"postpaid"`
	SandboxUsed int64 `json:"sandbox_used"`
}

func viewTally(t ledger.Tally) Tally {
	return Tally{
		Used:        t.Used(),
		FromQuota:   t.Quota + t.CycleQuota,
		FromCredits: t.Credits,
		Postpaid:    t.Postpaid,
		SandboxUsed: t.Sandbox,
	}
}

// viewDays leaves out the days with no usage.
func viewDays(days []ledger.Period, tallies []ledger.Tally) []Day {
	rows := []Day{}
	for i, day := range days {
		if t := tallies[i]; t.Used() > 0 || t.Sandbox > 0 {
			rows = append(rows, Day{Date: day.Start().Format(time.DateOnly), Tally: viewTally(t)})
		}
	}
	return rows
}

func (s *Service) debtOf(acct *account.Account) Debt {
	return Debt{
		Suspended:      acct.Stopped(s.Plans.NamesPrice),
		UnpaidInvoices: viewInvoices(acct.Unpaid, valueOf(acct.Stripe).Unpaid),
	}
}

// usageOf returns an account's usage now, with rows for the given days.
func (s *Service) usageOf(ctx context.Context, acct *account.Account, days []ledger.Period) (Usage, error) {
	now := s.now()
	plan := s.Plans.For(acct)
	terms, today := s.Plans.TermsOf(acct, plan, now), ledger.DayOf(now)
	next := &ledger.Hold{Cost: 1, Terms: terms, Day: today}
	tallied := ledger.TallySums(append(slices.Clip(days), terms.Period(today))...)
	sums, err := s.usage.Sums(ctx, acct.ID, slices.Concat(tallied, next.Pricing().SumsOfFunds()))
	if err != nil {
		return Usage{}, err
	}
	period := ledger.TallyOf(sums.Get, terms.Period(today))
	tallies := mapped(days, func(day ledger.Period) ledger.Tally { return ledger.TallyOf(sums.Get, day) })
	usage := Usage{
		Account:      acct.ID,
		Plan:         plan.Name,
		Postpaid:     plan.Terms.Postpaid,
		Used:         period.Used(),
		SandboxUsed:  period.Sandbox,
		Balance:      Balance(ledger.BalanceOf(sums.Get)),
		Debt:         s.debtOf(acct),
		PostpaidUsed: period.Postpaid,
		Features:     append([]string{}, plan.Features...),
		CostLimits:   []CostLimitLeft{},
		Credit:       s.credit(),
		Days:         viewDays(days, tallies),
	}
	usage.PeriodStart, usage.PeriodEnd = terms.Span(today)
	if terms.Postpaid {
		usage.SpendLimit = terms.SpendLimit
	}
	funds := next.Pricing().Funds(sums.Get)
	if terms.Quota.Declared() {
		usage.Quota = &terms.Quota.Amount
		usage.QuotaRemaining = new(funds.Left(ledger.QuotaBucket))
	}
	for i, l := range terms.LimitsOnCost() {
		usage.CostLimits = append(usage.CostLimits, CostLimitLeft{viewCostLimit(l), max(funds[i].Left, 0)})
	}
	if !funds[len(usage.CostLimits):].Cover(next.Cost) {
		usage.lackOfFunds = next.Refusal(funds, s.Plans.Credit)
	}
	return usage, nil
}

// GetUsageInput is the input of GetUsage.
type GetUsageInput struct {
	Account string `path:"id"`
	DateRange
	By *string `query:"by" schema:"enum: [key, label]"`
}

// GetUsage answers for any ID, since an account needs no record to have usage.
func (s *Service) GetUsage(ctx context.Context, actor Actor, in GetUsageInput) (Usage, error) {
	days, daysErr := in.days(s.now())
	if err := cmp.Or(actor.requireOn(in.Account, Operator), daysErr); err != nil {
		return Usage{}, err
	}
	by := valueOf(in.By)
	if in.By != nil && by != "key" && by != "label" {
		return Usage{}, Invalidf("by must be key or label, or be left out")
	}
	ctx = longwork.Context(ctx)
	acct, err := s.accounts.Account(ctx, in.Account)
	if errors.Is(err, storeerr.ErrNotFound) {
		acct = account.Account{ID: in.Account}
	} else if err != nil {
		return Usage{}, err
	}
	usage, err := s.usageOf(ctx, &acct, days)
	switch {
	case err != nil:
	case by == "key":
		usage.Keys, err = s.usageByKey(ctx, &usage, days)
	case by == "label":
		usage.Labels, err = s.usageByLabel(ctx, &usage, days)
	}
	return usage, err
}

// GetMonthUsage shows this month's usage to a caller at api_usage. It takes the account from the
// cache that has let the caller in, so it costs one call to the store.
func (s *Service) GetMonthUsage(ctx context.Context, actor Actor, in GetAccountInput) (Usage, error) {
	if err := actor.requireOn(in.Account, KeyHolder); err != nil {
		return Usage{}, err
	}
	acct, err := s.accounts.AccountByID(ctx, in.Account)
	if err != nil {
		return Usage{}, err
	}
	now := s.now()
	return s.usageOf(ctx, acct, ledger.DaysBetween(startOfMonth(now), now))
}

// GetYearUsage shows each of the last 365 days that has usage. A customer may ask only so often.
func (s *Service) GetYearUsage(ctx context.Context, actor Actor, in GetAccountInput) ([]Day, error) {
	if err := actor.requireOn(in.Account, KeyHolder); err != nil {
		return nil, err
	}
	if err := s.useAllowance(ctx, actor, downloadAllowance); err != nil {
		return nil, err
	}
	usage, err := s.usageOf(longwork.Context(ctx), &account.Account{ID: in.Account}, lastDays(365, s.now()))
	return usage.Days, err
}
