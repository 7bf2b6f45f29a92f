package ledger

import (
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// maxWaitForHolds is the longest that a caller is told to wait for requests whose real costs are not known yet.
const maxWaitForHolds = 10 * time.Second

// NoteWaits sets the Wait of each limit on cost that has no room for the hold. now is by the windows' clock.
// Running requests are taken to be charged now, what they hold.
func (h *Hold) NoteWaits(f Funds, window func(Sum) Window, now int64) {
	needed := max(h.Cost, 1)
	for i, l := range h.Pricing().costLimits() {
		charges := window(l.sum(Recent))
		f[i].Wait = charges.wait(needed-f[i].Left, now, l.Window)
		if h.PricedLater {
			forCharges := charges.wait(charges.Total()+needed-l.Amount, now, l.Window)
			f[i].Wait = max(forCharges, min(f[i].Wait, maxWaitForHolds))
		}
	}
}

// lacks returns the source of what the funds lack for the hold. A limit on cost comes last, since waiting would not
// help a caller who must also pay. But it comes first if the hold could never fit, since paying would not help.
func (h *Hold) lacks(f Funds) Source {
	limits := h.Pricing().costLimits()
	if slices.ContainsFunc(limits, func(l CostLimit) bool { return h.Cost > l.Amount }) {
		return CostLimitCap
	}
	others := f[len(limits):]
	if i := others.shortOf(h.Cost); i >= 0 {
		return others[i].Source
	}
	return CostLimitCap
}

// Refusal returns the 402 or the 429 for a hold that the funds do not cover. credit may be nil.
func (h *Hold) Refusal(f Funds, credit *money.Credit) *problem.Problem {
	cost := problem.Cost{Amount: h.Cost, Credit: credit}
	_, periodEnd := h.Terms.Span(h.Day)
	quota, credits := f.Left(QuotaBucket), f.Left(CreditsBucket)
	switch lacking := h.lacks(f); {
	case lacking == CostLimitCap:
		return h.costLimitRefusal(f, cost)
	case lacking == KeyQuotaCap:
		_, keyPeriodEnd := h.Key.Quota.Span(h.Day)
		return cost.KeyQuotaExhausted(f.Left(KeyQuotaCap), keyPeriodEnd)
	case lacking == PostpaidBucket:
		spendable := quota + max(credits, 0) + f.Left(PostpaidBucket)
		return cost.SpendLimitReached(spendable, *h.Terms.SpendLimit, periodEnd)
	case h.Terms.Quota.Declared() && credits == 0:
		return cost.QuotaExhausted(quota, periodEnd)
	default:
		return cost.InsufficientCredits(quota, credits)
	}
}

// costLimitRefusal names a limit that the hold could never fit, or else the limit with the longest wait.
func (h *Hold) costLimitRefusal(f Funds, cost problem.Cost) *problem.Problem {
	limits, longest := h.Pricing().costLimits(), 0
	for i, l := range limits {
		if h.Cost > l.Amount {
			return cost.NeverFits(l.Amount, l.Window)
		}
		if f[i].Wait > f[longest].Wait {
			longest = i
		}
	}
	l, fund := limits[longest], f[longest]
	return cost.LimitExceeded(max(fund.Left, 0), l.Amount, l.Window, fund.Wait)
}
