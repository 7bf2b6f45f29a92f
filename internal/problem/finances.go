package problem

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
)

const (
	costLimitCode = "cost_limit_exceeded"
	upgradeCode   = "upgrade_required"
)

// TellsOfFinances reports whether p says what an account has, owes or has spent, or which plan it lacks.
func (p *Problem) TellsOfFinances() bool {
	return p.Status == http.StatusPaymentRequired || p.Code == costLimitCode || p.Code == upgradeCode
}

// WithoutFinances returns a refusal with the same code, which names no invoice, amount, date or place to pay.
func (p *Problem) WithoutFinances() *Problem {
	redacted := New(p.Status, p.Code, "This API key cannot be served now. The owner of its account can see why.")
	redacted.RetryAfter = p.RetryAfter
	return redacted
}

// UpgradeRequired refuses an account that lacks some features. plans are those that have them all.
func UpgradeRequired(features, plans []string, dashboardURL string) *Problem {
	needs := "the feature " + features[0]
	if len(features) > 1 {
		needs = "the features " + strings.Join(features, " and ")
	}
	remedy := "Ask the operator of this API to add that."
	if len(plans) > 0 {
		remedy = "Change to the plan " + strings.Join(plans, " or ") + " to go on."
	}
	p := New(http.StatusForbidden, upgradeCode, "This request needs %s, which the account does not have. %s",
		needs, remedy)
	p.Plans, p.DashboardURL = plans, dashboardURL
	return p
}

// Cost is the cost of a request that is refused for it. An Amount of zero is a cost that only the upstream can tell.
type Cost struct {
	Amount int64
	// Credit, unless nil, has each amount shown as money.
	Credit *money.Credit
}

// refusal starts its message with the cost. format completes the sentence "This request costs 5, and ...".
func (c Cost) refusal(status int, code, format string, args ...any) *Problem {
	start := "This request costs " + c.Credit.Format(c.Amount) + ", and "
	if c.Amount == 0 {
		start = "This request is priced by its response, so it needs something left to pay with, but "
	}
	return New(status, code, "%s%s", start, fmt.Sprintf(format, args...))
}

// QuotaExhausted refuses the cost to an account that has too little quota, and no credits.
func (c Cost) QuotaExhausted(left int64, resets time.Time) *Problem {
	return c.refusal(http.StatusPaymentRequired, "quota_exhausted",
		"%s is left of the quota, which resets at %s. Add credits or change plan to go on now.",
		c.left(left), resets.Format(time.RFC3339))
}

// left shows what is left of something.
func (c Cost) left(amount int64) string {
	if amount == 0 && c.Amount == 0 {
		return "nothing"
	}
	return c.Credit.Format(amount)
}

// KeyQuotaExhausted refuses the cost to a key that has too little left of its own quota.
func (c Cost) KeyQuotaExhausted(left int64, resets time.Time) *Problem {
	return c.refusal(http.StatusPaymentRequired, "key_quota_exhausted",
		"this API key may spend %s more until %s. Raise the key's quota, or use another key, to go on now.",
		c.left(left), resets.Format(time.RFC3339))
}

// InsufficientCredits refuses a cost that quota and credits do not cover.
func (c Cost) InsufficientCredits(quota, credits int64) *Problem {
	unit := "credits"
	if c.Credit != nil {
		unit = "in credits"
	}
	return c.refusal(http.StatusPaymentRequired, "insufficient_credits",
		"the account has %s %s and %s of quota. Add credits to go on.",
		c.Credit.Format(credits), unit, c.Credit.Format(quota))
}

// SpendLimitReached refuses a cost that would take an account's postpaid usage past its limit.
func (c Cost) SpendLimitReached(left, limit int64, resets time.Time) *Problem {
	return c.refusal(http.StatusPaymentRequired, "spend_limit_reached",
		"the account may spend %s more under its spend limit of %s, which resets at %s. "+
			"Add credits, or ask the operator of this API to raise the limit, to go on now.",
		c.left(left), c.Credit.Format(limit), resets.Format(time.RFC3339))
}

// LimitExceeded refuses a cost for which a limit on cost has no room until after a wait.
func (c Cost) LimitExceeded(left, limit int64, window, wait time.Duration) *Problem {
	return c.refusal(http.StatusTooManyRequests, costLimitCode,
		"%s is left of the limit of %s in %s, with what running requests hold. Retry in %d s.",
		c.left(left), c.Credit.Format(limit), Span(window), max(Seconds(wait), 1)).retryAfter(wait)
}

// NeverFits refuses a cost that is more than the whole of a limit on cost.
func (c Cost) NeverFits(limit int64, window time.Duration) *Problem {
	return c.refusal(http.StatusTooManyRequests, costLimitCode,
		"the account's limit is %s in %s, so it can never pass. "+
			"Do not retry it as it is, unless the limit is raised.",
		c.Credit.Format(limit), Span(window))
}

// Span writes a length of time as a config does, such as 1m, 5h or 7d.
func Span(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return fmt.Sprintf("%dm", d/time.Minute)
	default:
		return d.String()
	}
}
