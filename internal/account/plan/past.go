package plan

import (
	"context"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// MaxPast bounds the entries of a Past. The oldest go first.
const MaxPast = 240

// Past is the plans that an account has left, oldest first. Each began in the month in which the one before it
// ended, and the account's present plan follows the last.
//
// It names no plan that was entered. So an entry whose change then fails to commit is still true.
type Past []Former

// Former is a plan that an account has left.
type Former struct {
	// Plan is the name that the plan had then, or empty if no plan applied.
	Plan string `json:"plan"`
	// Until is the last month in which the account was on it.
	Until ledger.Period `json:"until"`
}

// Pasts keeps each account's Past.
type Pasts interface {
	// PastPlans returns the past of each account, in the same order.
	PastPlans(ctx context.Context, accounts []string) ([]Past, error)
}

// Leave notes that the account has left a plan in a month. A month has at most one entry for each plan, so a
// customer cannot push out earlier months by changing back and forth.
func (p *Past) Leave(plan string, month ledger.Period) {
	if len(*p) > 0 {
		last := &(*p)[len(*p)-1]
		month = max(month, last.Until) // another node's clock may be ahead
		if last.Plan == plan {
			last.Until = month
		}
	}
	if left := (Former{Plan: plan, Until: month}); !slices.Contains(*p, left) {
		*p = append(*p, left)
	}
	*p = (*p)[max(len(*p)-MaxPast, 0):]
}

// NamesIn returns the present names of the plans that an account was on in a month, in the order in which it was
// first on each. The earliest plan that is known stands for the months before it.
func (s *Set) NamesIn(month ledger.Period, acct *account.Account, past Past) []string {
	if month < ledger.MonthOf(acct.CreatedAt) { // it had no record yet
		acct = &account.Account{ID: acct.ID}
		past = nil
	}
	names := []string{}
	add := func(name string) {
		if name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	for _, former := range past {
		if former.Until >= month {
			add(s.NameOf(former.Plan))
		}
		if former.Until > month {
			return names
		}
	}
	add(s.Of(acct).Name)
	return names
}
