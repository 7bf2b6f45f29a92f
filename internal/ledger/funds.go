package ledger

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Funds are what is left of each bucket and cap of a Pricing, holds taken off.
type Funds struct {
	Buckets, Caps []Fund
}

// Fund is what is left of one allowance. It is negative if the allowance is overdrawn.
type Fund struct {
	Source Source
	Left   int64
}

// Funds returns the funds that some sums leave.
func (all *Allowances) Funds(sums Sums) Funds {
	return Funds{Buckets: fundsOf(all.Buckets, sums), Caps: fundsOf(all.Caps, sums)}
}

func fundsOf(allowances []Allowance, sums Sums) []Fund {
	funds := make([]Fund, len(allowances))
	for i, a := range allowances {
		funds[i] = Fund{Source: a.Source, Left: a.Size - a.Spent.total(sums) - a.Held.total(sums)}
	}
	return funds
}

// FundsOfAccount returns the funds of a hold with no key, from what Balances.Usage tells: the balance, and
// the tally of the hold's Terms.Period.
func (h *Hold) FundsOfAccount(balance Balance, tally Tally) Funds {
	sums := SumMap{{Kind: Credits}: balance.Credits, {Kind: HeldCredits}: balance.Held}
	for _, kind := range TallyKinds {
		sums[Sum{Period: h.Terms.Period(h.Day), Kind: kind}] = *tally.Of(kind)
	}
	return h.Pricing().Funds(sums)
}

// Cover reports whether a hold may be made. A hold that costs nothing, until the upstream names
// its price, still needs something to be left.
func (f Funds) Cover(cost int64) bool { return f.capsCover(cost) && f.spendable() >= max(cost, 1) }

func (f Funds) capsCover(cost int64) bool {
	return !slices.ContainsFunc(f.Caps, func(c Fund) bool { return c.Left < max(cost, 1) })
}

func (f Funds) spendable() (total int64) {
	for _, b := range f.Buckets {
		total += max(b.Left, 0)
	}
	return total
}

// split returns the part of a cost that each bucket pays.
func (f Funds) split(cost int64) []int64 {
	parts := make([]int64, len(f.Buckets))
	for i, b := range f.Buckets {
		parts[i] = min(cost, max(b.Left, 0))
		cost -= parts[i]
	}
	parts[len(parts)-1] += cost
	return parts
}

// After returns what is left of the buckets once they have paid a cost.
func (f Funds) After(cost int64) Funds {
	after := Funds{Buckets: slices.Clone(f.Buckets)}
	for i, part := range f.split(cost) {
		after.Buckets[i].Left -= part
	}
	return after
}

// Left returns what a caller is told is left of a source. Only credits are shown as overdrawn.
func (f Funds) Left(source Source) (left int64) {
	for _, fund := range append(slices.Clip(f.Buckets), f.Caps...) {
		if fund.Source == source {
			left += fund.Left
		}
	}
	if source == CreditsBucket {
		return left
	}
	return max(left, 0)
}

// Refusal returns the 402 for a hold that the funds do not cover.
func (h *Hold) Refusal(f Funds) *problem.Problem {
	_, periodEnd := h.Terms.Span(h.Day)
	quota, credits := f.Left(QuotaBucket), f.Left(CreditsBucket)
	switch {
	case !f.capsCover(h.Cost):
		_, keyPeriodEnd := h.Key.Quota.Span(h.Day)
		return problem.KeyQuotaExhausted(h.Cost, f.Left(KeyQuotaCap), keyPeriodEnd)
	case h.HasSpendLimit():
		return problem.SpendLimitReached(h.Cost, f.spendable(), *h.Terms.SpendLimit, periodEnd)
	case h.Terms.Quota.Declared() && credits == 0:
		return problem.QuotaExhausted(h.Cost, quota, periodEnd)
	default:
		return problem.InsufficientCredits(h.Cost, quota, credits)
	}
}
