package ledger

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Quota is what a plan gives free in each period, or what a key may spend in it. The zero value is no quota.
type Quota struct {
	Amount int64 `json:"amount"`
	// Per is "day" or "month", or for a plan "cycle".
	Per string `json:"per"`
}

// Validate reports why q cannot be a key's.
func (q Quota) Validate() error {
	switch {
	case q.Amount < 0 || q.Amount > MaxQuota:
		return fmt.Errorf("a quota is from 0 to %d, not %d", int64(MaxQuota), q.Amount)
	case q.Per != "day" && q.Per != "month":
		return fmt.Errorf(
			`a quota is for a day or a month, not %[1]d for a %[2]q: write "quota %[1]d day" or "quota %[1]d month"`,
			q.Amount, q.Per)
	default:
		return nil
	}
}

// ValidateForPlan reports why q cannot be a plan's.
func (q Quota) ValidateForPlan() error {
	if q.ByCycle() {
		q.Per = "month"
	}
	err := q.Validate()
	if err != nil && q.Per != "day" && q.Per != "month" {
		return fmt.Errorf(`%w, or for a subscription's period "quota %d cycle"`, err, q.Amount)
	}
	return err
}

// Threshold reads a part of the quota: an amount, or a share such as 10%, which is rounded up.
func (q Quota) Threshold(text string) (int64, error) {
	digits, isShare := strings.CutSuffix(text, "%")
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || n < 1 || isShare && n > 99 {
		return 0, fmt.Errorf("%q is not a whole number above zero, or a share from 1%% to 99%%", text)
	}
	if isShare {
		n = (q.Amount*n + 99) / 100
	}
	if q.Declared() && n >= q.Amount {
		return 0, fmt.Errorf("the quota of %d can never fall to a threshold of %d", q.Amount, n)
	}
	return n, nil
}

// ByCycle reports whether the quota follows an account's billing cycle.
func (q Quota) ByCycle() bool { return q.Per == "cycle" }

// Declared reports whether there is a quota, even one of zero.
func (q Quota) Declared() bool { return q.Per != "" }

// Span returns when the day, or else the month, begins and ends.
func (q Quota) Span(day Period) (start, end time.Time) {
	if q.Per == "day" {
		return day.Start(), day.Start().AddDate(0, 0, 1)
	}
	start = (day.Month()*100 + 1).Start()
	return start, start.AddDate(0, 1, 0)
}

// Terms are how an account pays.
type Terms struct {
	Quota Quota
	// Postpaid counts the usage that quota and credits do not cover, and refuses nothing.
	Postpaid bool
	// Reported adds that usage to the account's Backlog.
	Reported bool
	// Cycle is the account's present cycle, if the quota is ByCycle.
	Cycle Cycle
	// LowQuota and LowCredits, unless zero, are how much is left when an event says that little is.
	LowQuota, LowCredits int64
	// SpendLimit, unless nil, is the most postpaid usage in a period.
	SpendLimit *int64
	// CostLimits, unless nil, points to the limits on what is charged. It is a pointer so that terms can be compared.
	CostLimits *[]CostLimit
}

// LimitsOnCost returns the limits on what is charged.
func (t *Terms) LimitsOnCost() []CostLimit {
	if t.CostLimits == nil {
		return nil
	}
	return *t.CostLimits
}

// Period returns the quota's period that holds a day. With no quota it is the month.
func (t *Terms) Period(day Period) Period {
	switch {
	case t.Quota.ByCycle():
		return Period(t.Cycle.Start)
	case t.Quota.Per == "day":
		return day
	default:
		return day.Month()
	}
}

// Span returns when the quota's period that holds a day begins and ends.
func (t *Terms) Span(day Period) (start, end time.Time) {
	if t.Quota.ByCycle() {
		return time.Unix(t.Cycle.Start, 0).UTC(), time.Unix(t.Cycle.End, 0).UTC()
	}
	return t.Quota.Span(day)
}

// KeyTerms are the terms of the API key that a hold is for. The key's ID is in the hold's Origin.
type KeyTerms struct {
	// RootKeyID is the ID of the key that this key was first rotated from, or else this key's own.
	// All the keys with one RootKeyID share a quota.
	RootKeyID string
	// Quota caps what those keys spend of the account's funds.
	Quota Quota
}

// ValidateSpendLimit reports why an amount cannot be a spend limit. nil stands for no limit.
func ValidateSpendLimit(limit *int64) error {
	if limit != nil && (*limit < 0 || *limit > MaxQuota) {
		return fmt.Errorf("spend_limit must be from 0 to %d, not %d", int64(MaxQuota), *limit)
	}
	return nil
}
