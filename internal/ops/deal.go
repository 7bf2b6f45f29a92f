package ops

import (
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Deal is an account's own terms.
type Deal struct {
	// Null if the plan's quota applies.
	Quota *AccountQuota `json:"quota"`
	// Empty if the plan's rate limits apply.
	Limits []Limit `json:"limits"`
	// Empty if the plan's limits on cost apply.
	CostLimits []CostLimit `json:"cost_limits"`
	// The features that the account has besides its plan's.
	Features []string `json:"features"`
}

// AccountQuota is what an account can use in each period before it spends credits.
type AccountQuota struct {
	// Zero is a quota too.
	Amount *int64 `json:"amount"`
	Per    string `json:"per" schema:"enum: [day, month, cycle]"`
}

// CostLimit is a limit on what is charged in any span of time as long as its window.
type CostLimit struct {
	Amount int64    `json:"amount"`
	Window Duration `json:"window"`
}

func viewCostLimit(l ledger.CostLimit) CostLimit {
	return CostLimit{Amount: l.Amount, Window: Duration(l.Window)}
}

func viewDeal(d account.Deal) Deal {
	view := Deal{
		Limits:     mapped(d.Limits, viewLimit),
		CostLimits: mapped(d.CostLimits, viewCostLimit),
		Features:   append([]string{}, d.Features...),
	}
	if d.Quota.Declared() {
		view.Quota = &AccountQuota{Amount: &d.Quota.Amount, Per: d.Quota.Per}
	}
	return view
}

// DealChange has the terms of an account that an operator sets. Null, or an empty list, leaves one to the plan.
type DealChange struct {
	Quota      Nullable[*AccountQuota] `json:"quota,omitzero"`
	Limits     Nullable[[]Limit]       `json:"limits,omitzero"`
	CostLimits Nullable[[]CostLimit]   `json:"cost_limits,omitzero"`
	Features   Nullable[[]string]      `json:"features,omitzero"`
}

func (c DealChange) applyTo(d *account.Deal) error {
	switch q := c.Quota.Value; {
	case !c.Quota.Set:
	case q == nil:
		d.Quota = ledger.Quota{}
	case q.Amount == nil || q.Per != "day" && q.Per != "month" && q.Per != "cycle":
		return errors.New(
			`quota must be such as {"amount": 5, "per": "month"}, with day, month or cycle; or null for the plan's`)
	default:
		d.Quota = ledger.Quota{Amount: *q.Amount, Per: q.Per}
	}
	if c.Limits.Set {
		d.Limits = mapped(c.Limits.Value, Limit.parse)
	}
	if c.CostLimits.Set {
		d.CostLimits = mapped(c.CostLimits.Value, func(l CostLimit) ledger.CostLimit {
			return ledger.CostLimit{Amount: l.Amount, Window: time.Duration(l.Window)}
		})
	}
	if c.Features.Set {
		d.Features = plan.SortFeatures(c.Features.Value)
	}
	return d.ValidateDeal()
}
