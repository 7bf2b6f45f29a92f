package ledger

import (
	"slices"
	"time"
)

// Funds are what is left of each allowance of a Pricing, holds taken off.
type Funds []Fund

// Fund is what is left of one allowance. It is negative if the allowance is overdrawn.
type Fund struct {
	Source Source
	Left   int64
	// Wait is set on a limit on cost that has refused a hold: it is how long until the limit has room for the hold.
	Wait time.Duration
}

// Funds returns the funds that some sums leave.
func (all *Allowances) Funds(sums func(Sum) int64) Funds {
	funds := make(Funds, len(all.All))
	for i, a := range all.All {
		funds[i] = Fund{Source: a.Source, Left: a.Size - a.Spent.total(sums) - a.Held.total(sums)}
	}
	return funds
}

// split returns the part of a cost that each allowance takes. A cap takes all of it. The buckets pay in
// order, each as much as it has left, and the last pays the rest, even if that overdraws it.
func (f Funds) split(cost int64) []int64 {
	parts := make([]int64, len(f))
	unpaid := cost
	for i, fund := range f {
		if fund.Source.IsCap() {
			parts[i] = cost
			continue
		}
		parts[i] = min(unpaid, max(fund.Left, 0))
		unpaid -= parts[i]
	}
	parts[len(parts)-1] += unpaid
	return parts
}

// shortOf returns the index of the first allowance that a cost would overdraw, or -1. A hold that
// costs nothing, until the upstream names its price, still needs something to be left.
func (f Funds) shortOf(cost int64) int {
	for i, part := range f.split(max(cost, 1)) {
		if part > max(f[i].Left, 0) {
			return i
		}
	}
	return -1
}

// Cover reports whether a hold may be made.
func (f Funds) Cover(cost int64) bool { return f.shortOf(cost) < 0 }

// After returns what is left once a cost has been paid.
func (f Funds) After(cost int64) Funds {
	after := slices.Clone(f)
	for i, part := range f.split(cost) {
		after[i].Left -= part
	}
	return after
}

// Left returns what a caller is told is left of a source. Only credits are shown as overdrawn.
func (f Funds) Left(source Source) int64 {
	i := slices.IndexFunc(f, func(fund Fund) bool { return fund.Source == source })
	switch {
	case i < 0:
		return 0
	case source == CreditsBucket:
		return f[i].Left
	default:
		return max(f[i].Left, 0)
	}
}
