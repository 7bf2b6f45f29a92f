package ledger

import (
	"slices"
	"time"
)

// Statement is what became of an account's credits in one UTC month, and what the account used besides.
// Only Opening and Closing can be negative. Credits that are held count as not yet spent.
type Statement struct {
	Opening                  int64
	Bought, Given, TakenBack int64
	Spent, Expired           int64
	Closing                  int64
	FromQuota, Postpaid      int64
}

// MonthOf returns the UTC month of a time. That of the zero time is before every other.
func MonthOf(t time.Time) Period { return DayOf(t).Month() }

// Statement returns the statement of a month. A grant of the first release has no time, and so is in the
// opening of every month.
func (h *History) Statement(month Period) Statement {
	var earlier, s Statement
	// partOf returns the statement in which a month counts. Nothing reads that of a later month.
	partOf := func(other Period) *Statement {
		switch {
		case other < month:
			return &earlier
		case other == month:
			return &s
		default:
			return new(Statement)
		}
	}
	for _, g := range h.Grants {
		partOf(MonthOf(g.At)).addGrant(g)
		if g.Expired != 0 {
			partOf(h.monthOfExpiry(g)).Expired += g.Expired
		}
	}
	for period, tally := range h.Months {
		part := partOf(period)
		part.Spent += tally.Credits
		part.FromQuota += tally.Quota + tally.CycleQuota
		part.Postpaid += tally.Postpaid
	}
	s.Opening = earlier.change()
	s.Closing = s.Opening + s.change()
	return s
}

func (s *Statement) change() int64 { return s.Bought + s.Given - s.TakenBack - s.Spent - s.Expired }

func (s *Statement) addGrant(g Grant) {
	switch moved := g.Moved(); {
	case moved < 0:
		s.TakenBack -= moved
	case g.isPaidFor():
		s.Bought += moved
	default:
		s.Given += moved
	}
}

// paidNotes are the notes with which the releases, which kept no source, added a payment's credits.
var paidNotes = []string{"Bought through Stripe", "Given back, since a dispute was closed or a refund failed"}

func (g *Grant) isPaidFor() bool {
	return g.Source == ByStripe || g.Source == "" && slices.Contains(paidNotes, g.Note)
}

// monthOfExpiry returns the month in which what has expired of a grant counts. That does not depend on when the
// store noticed. A payment that comes late can grant credits that have expired already.
func (h *History) monthOfExpiry(g Grant) Period {
	expiresAt := g.ExpiresAt
	if expiresAt.IsZero() {
		// An operator has made the grant in a payment's place. What that payment gave back to it does expire.
		for _, other := range h.Grants {
			if other.Corrects == g.ID && other.ExpiresAt.After(expiresAt) {
				expiresAt = other.ExpiresAt
			}
		}
	}
	return max(MonthOf(g.At), MonthOf(expiresAt))
}

// AwaitsExpiry reports whether the history has credits that are past their time, and have not been taken away.
func (h *History) AwaitsExpiry(now time.Time) bool {
	return slices.ContainsFunc(h.Grants, func(g Grant) bool {
		return g.Remaining > 0 && !g.ExpiresAt.IsZero() && !g.ExpiresAt.After(now)
	})
}
