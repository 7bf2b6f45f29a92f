package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

const maxUsageDays = 366

// Usage is what an account has used and has left.
type Usage struct {
	Account  string `json:"account"`
	Plan     string `json:"plan"`
	Postpaid bool   `json:"postpaid"`
	// The period is the quota's, or else the month.
	PeriodStart time.Time `json:"period_start"`
	PeriodEnd   time.Time `json:"period_end"`
	Used        int64     `json:"used"`
	SandboxUsed int64     `json:"sandbox_used"`
	// Quota and QuotaRemaining are nil if the plan has no quota.
	Quota          *int64 `json:"quota"`
	QuotaRemaining *int64 `json:"quota_remaining"`
	Balance
	Debt Debt `json:"debt"`
	// PostpaidUsed is a part of Used. SpendLimit is nil if there is no limit on it.
	PostpaidUsed int64  `json:"postpaid_used"`
	SpendLimit   *int64 `json:"spend_limit"`
	// Days has a row for each day with usage.
	Days []Day `json:"days"`
	// Keys has a row for each key with usage on those days, if that is asked for.
	Keys []KeyUsage `json:"keys,omitzero"`
}

// KeyUsage is what one key has used. The row with no ID has what no key accounts for.
type KeyUsage struct {
	KeyID       string `json:"key_id"`
	Name        string `json:"name"`
	Used        int64  `json:"used"`
	SandboxUsed int64  `json:"sandbox_used"`
}

// Balance is an account's prepaid credits.
type Balance struct {
	Credits int64 `json:"credits"`
	// Held is what running requests have set aside, besides Credits.
	Held int64 `json:"held"`
}

// Debt is what can make api_billing refuse an account.
type Debt struct {
	Suspended      bool      `json:"suspended"`
	UnpaidInvoices []Invoice `json:"unpaid_invoices"`
}

// Day is one UTC day's usage.
type Day struct {
	Date string `json:"date"`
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
	return Tally{t.Used(), t.Quota + t.CycleQuota, t.Credits, t.Postpaid, t.Sandbox}
}

// MonthUntil returns the days of a time's month, up to its own.
func MonthUntil(t time.Time) []ledger.Period {
	start, _ := ledger.Quota{}.Span(ledger.DayOf(t))
	return ledger.DaysBetween(start, t)
}

// UsageOf returns an account's usage now, with rows for the given days.
func UsageOf(ctx context.Context, meter ledger.Meter, account *account.Account, plans *plan.Set, now time.Time, days []ledger.Period) (Usage, error) {
	plan := plans.Of(account)
	terms := plans.TermsOf(account, plan, now)
	quota, today := terms.Quota, ledger.DayOf(now)
	balance, tallies, err := meter.Usage(ctx, account.ID, append(slices.Clip(days), terms.Period(today)))
	if err != nil {
		return Usage{}, err
	}
	period := tallies[len(days)]
	usage := Usage{
		Account: account.ID, Plan: plan.Name, Postpaid: plan.Terms.Postpaid, Used: period.Used(), SandboxUsed: period.Sandbox,
		Balance: Balance(balance), Debt: debtOf(account, plans), Days: viewDays(days, tallies),
	}
	usage.PeriodStart, usage.PeriodEnd = terms.Span(today)
	if usage.PostpaidUsed = period.Postpaid; terms.Postpaid {
		usage.SpendLimit = terms.SpendLimit
	}
	if quota.Declared() {
		usage.Quota, usage.QuotaRemaining = &quota.Amount, new(max(quota.Amount-period.QuotaTaken, 0))
	}
	return usage, nil
}

// viewDays leaves out those with no usage.
func viewDays(days []ledger.Period, tallies []ledger.Tally) []Day {
	rows := []Day{}
	for i, day := range days {
		if t := tallies[i]; t.Used() > 0 || t.Sandbox > 0 {
			rows = append(rows, Day{day.Start().Format(time.DateOnly), viewTally(t)})
		}
	}
	return rows
}

func debtOf(account *account.Account, plans *plan.Set) Debt {
	debt := Debt{account.Stopped(plans.NamesPrice), mapped(account.Unpaid, viewInvoice)}
	if account.Stripe != nil {
		debt.UnpaidInvoices = append(debt.UnpaidInvoices, mapped(account.Stripe.Unpaid, viewStripeInvoice)...)
	}
	return debt
}

// getUsage answers for any ID, since an account needs no record to have usage.
func (api *API) getUsage(r *http.Request) (Usage, error) {
	id, err := accountID(r)
	if err != nil {
		return Usage{}, err
	}
	now := time.Now()
	days, err := daysOf(r, now)
	if err != nil {
		return Usage{}, err
	}
	byKey := r.URL.Query().Get("by") == "key"
	if r.URL.Query().Has("by") && !byKey {
		return Usage{}, invalid("by must be key, or be left out")
	}
	acct, err := api.Store.Account(r.Context(), id)
	if errors.Is(err, storeerr.ErrNotFound) {
		acct, err = account.Account{ID: id}, nil
	}
	if err != nil {
		return Usage{}, err
	}
	usage, err := UsageOf(r.Context(), api.Store, &acct, api.Plans, now, days)
	if err == nil && byKey {
		usage.Keys, err = api.usageByKey(r.Context(), &usage, days)
	}
	return usage, err
}

// usageByKey divides the days of an account's usage among its keys, most used first. Those were
// read first, so a charge that has come since is not taken for one with no key.
func (api *API) usageByKey(ctx context.Context, usage *Usage, days []ledger.Period) ([]KeyUsage, error) {
	counts, err := api.Store.KeyUsage(ctx, usage.Account, slices.Compact(mapped(days, ledger.Period.Month)))
	if err != nil {
		return nil, err
	}
	byID, rest := make(map[string]KeyUsage), KeyUsage{}
	for _, day := range usage.Days {
		rest.Used, rest.SandboxUsed = rest.Used+day.Used, rest.SandboxUsed+day.SandboxUsed
	}
	for count, n := range counts {
		row := byID[count.Key]
		switch row.KeyID = count.Key; {
		case count.Day < days[0] || count.Day > days[len(days)-1] || count.Kind == ledger.BySuccessors:
			continue
		case count.Kind == ledger.InSandbox:
			row.SandboxUsed, rest.SandboxUsed = row.SandboxUsed+n, rest.SandboxUsed-n
		default:
			row.Used, rest.Used = row.Used+n, rest.Used-n
		}
		byID[count.Key] = row
	}
	keys, err := api.Store.KeysOf(ctx, usage.Account, slices.Collect(maps.Keys(byID)))
	for _, k := range keys {
		row := byID[k.ID]
		row.Name = k.Name
		byID[k.ID] = row
	}
	if rest.Used > 0 || rest.SandboxUsed > 0 {
		byID[""] = KeyUsage{Used: max(rest.Used, 0), SandboxUsed: max(rest.SandboxUsed, 0)}
	}
	rows := slices.AppendSeq([]KeyUsage{}, maps.Values(byID))
	slices.SortFunc(rows, func(a, b KeyUsage) int { return cmp.Or(cmp.Compare(b.Used, a.Used), cmp.Compare(a.KeyID, b.KeyID)) })
	return rows, err
}

// daysOf returns the days that a request asks for.
func daysOf(r *http.Request, now time.Time) ([]ledger.Period, error) {
	to, toErr := dateParameter(r, "to", now)
	start, _ := ledger.Quota{}.Span(ledger.DayOf(to))
	from, fromErr := dateParameter(r, "from", start)
	if err := check(fromErr, toErr); err != nil {
		return nil, err
	}
	if from.After(to) || to.Sub(from) >= maxUsageDays*24*time.Hour {
		return nil, invalid("from and to must span from 1 to %d days; to is today, unless it is given", maxUsageDays)
	}
	return ledger.DaysBetween(from, to), nil
}

func dateParameter(r *http.Request, name string, fallback time.Time) (time.Time, error) {
	if !r.URL.Query().Has(name) {
		return fallback, nil
	}
	t, err := time.Parse(time.DateOnly, r.URL.Query().Get(name))
	if err != nil || t.Year() < 1970 {
		return fallback, fmt.Errorf("%s must be a date such as 2030-01-31", name)
	}
	return t, nil
}

// Obstacle returns the 402 that an account's next request would get, if it cost 1, or nil.
func (api *API) Obstacle(ctx context.Context, u Usage) (*problem.Problem, error) {
	account, err := api.Store.AccountByID(ctx, u.Account)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	if api.Grace != nil {
		if debt, owes := account.OverdueBy(*api.Grace, now, api.Plans.NamesPrice); owes {
			return problem.PaymentRequired(debt.String(), ""), nil
		}
	}
	h := &ledger.Hold{Cost: 1, Terms: api.Plans.TermsOf(account, api.Plans.Of(account), now), Day: ledger.DayOf(now)}
	funds := ledger.Funds{Quota: *cmp.Or(u.QuotaRemaining, new(int64)), Credits: u.Credits}
	if u.SpendLimit != nil {
		funds.Postpaid = max(*u.SpendLimit-u.PostpaidUsed, 0)
	}
	if !api.Metered || funds.Cover(h) {
		return nil, nil
	}
	return h.Refusal(funds), nil
}
