package adminapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/plan"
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
	// Days has a row for each day with usage.
	Days []Day `json:"days"`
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
	Date        string `json:"date"`
	Used        int64  `json:"used"`
	FromQuota   int64  `json:"from_quota"`
	FromCredits int64  `json:"from_credits"`
	Postpaid    int64  `json:"postpaid"`
	SandboxUsed int64  `json:"sandbox_used"`
}

// MonthUntil returns the days of a time's month, up to its own.
func MonthUntil(t time.Time) []billing.Period {
	start, _ := billing.Quota{}.Span(billing.DayOf(t))
	return daysBetween(start, t)
}

func daysBetween(from, to time.Time) (days []billing.Period) {
	for t := from; !t.After(to); t = t.AddDate(0, 0, 1) {
		days = append(days, billing.DayOf(t))
	}
	return days
}

// UsageOf returns an account's usage now, with rows for the given days.
func UsageOf(ctx context.Context, meter billing.Meter, account *auth.Account, plan *plan.Plan, now time.Time, days []billing.Period) (Usage, error) {
	quota, today := plan.Terms.Quota, billing.DayOf(now)
	balance, tallies, err := meter.Usage(ctx, account.ID, append(slices.Clip(days), quota.Period(today)))
	if err != nil {
		return Usage{}, err
	}
	period := tallies[len(days)]
	usage := Usage{
		Account: account.ID, Plan: plan.Name, Postpaid: plan.Terms.Postpaid, Used: period.Used(), SandboxUsed: period.Sandbox,
		Balance: Balance(balance), Debt: debtOf(account), Days: []Day{},
	}
	usage.PeriodStart, usage.PeriodEnd = quota.Span(today)
	if quota.Declared() {
		usage.Quota, usage.QuotaRemaining = &quota.Amount, new(max(quota.Amount-period.QuotaTaken, 0))
	}
	for i, day := range days {
		if t := tallies[i]; t.Used() > 0 || t.Sandbox > 0 {
			usage.Days = append(usage.Days, Day{day.Start().Format(time.DateOnly), t.Used(), t.Quota, t.Credits, t.Postpaid, t.Sandbox})
		}
	}
	return usage, nil
}

func debtOf(account *auth.Account) Debt {
	debt := Debt{account.Suspended || account.Stripe.Suspended(), newPage(account.Unpaid, "", viewInvoice).Items}
	if account.Stripe != nil {
		debt.UnpaidInvoices = append(debt.UnpaidInvoices, newPage(account.Stripe.Unpaid, "", viewStripeInvoice).Items...)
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
	to, toErr := dateParameter(r, "to", now)
	start, _ := billing.Quota{}.Span(billing.DayOf(to))
	from, fromErr := dateParameter(r, "from", start)
	if err := check(fromErr, toErr); err != nil {
		return Usage{}, err
	}
	if from.After(to) || to.Sub(from) >= maxUsageDays*24*time.Hour {
		return Usage{}, invalid("from and to must span from 1 to %d days", maxUsageDays)
	}
	account, err := api.Store.Account(r.Context(), id)
	if errors.Is(err, auth.ErrNotFound) {
		account, err = auth.Account{ID: id}, nil
	}
	if err != nil {
		return Usage{}, err
	}
	return UsageOf(r.Context(), api.Store, &account, api.Plans.Of(&account), now, daysBetween(from, to))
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

// Grant is the body of a POST of credits.
type Grant struct {
	// ID makes a repeat change nothing.
	ID string `json:"id"`
	// Amount is negative to take credits away.
	Amount int64 `json:"amount"`
}

// Granted is the answer to a grant, with the balance after it.
type Granted struct {
	Account string `json:"account"`
	Grant
	Balance
}

func (api *API) grantCredits(r *http.Request) (Granted, error) {
	account, err := accountID(r)
	if err != nil {
		return Granted{}, err
	}
	grant, err := decode[Grant](r)
	if err != nil {
		return Granted{}, err
	}
	if err := check(auth.ValidateID("id", grant.ID)); err != nil {
		return Granted{}, err
	}
	if grant.Amount == 0 || grant.Amount > billing.MaxCredits || grant.Amount < -billing.MaxCredits {
		return Granted{}, invalid("amount must be a whole number, not zero, and within %d of it", int64(billing.MaxCredits))
	}
	// The record comes first, so that no account has money and is missing from the list.
	if err := api.ensureAccount(r.Context(), account); err != nil {
		return Granted{}, err
	}
	balance, err := api.Store.Grant(r.Context(), account, grant.ID, grant.Amount)
	switch {
	case errors.Is(err, billing.ErrGrantDiffers):
		return Granted{}, conflict("%v", err)
	case errors.Is(err, billing.ErrOverCap):
		return Granted{}, check(err)
	}
	return Granted{account, grant, Balance(balance)}, err
}
