package plan

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account"
)

// For returns what an account, which may be nil, is entitled to: the plan that Of returns, with the account's own
// terms in it.
func (s *Set) For(account *account.Account) *Plan {
	if account == nil || !account.HasDeal() {
		return s.Of(account)
	}
	own := *s.Of(account)
	if account.Quota.Declared() {
		own.Terms.Quota = account.Quota
		own.Terms.LowQuota, _ = account.Quota.Threshold(own.LowQuota) // or else there is none that it could fall to
	}
	if len(account.Limits) > 0 {
		own.Limits = account.Limits
	}
	if len(account.CostLimits) > 0 {
		own.Terms.CostLimits = &account.CostLimits
	}
	if len(account.Features) > 0 {
		own.Features = SortFeatures(slices.Concat(own.Features, account.Features))
	}
	return &own
}

// SortFeatures returns features in order, each once.
func SortFeatures(features []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(features)))
}

// Lacks returns those of some features that the plan does not have.
func (p *Plan) Lacks(features []string) (lacking []string) {
	for _, name := range features {
		if !slices.Contains(p.Features, name) {
			lacking = append(lacking, name)
		}
	}
	return lacking
}

// With returns the names of the plans on which an account would have all of some features.
func (s *Set) With(features []string, account *account.Account) (names []string) {
	needed := (&Plan{Features: account.Features}).Lacks(features)
	for _, plan := range s.All() {
		if len(plan.Lacks(needed)) == 0 {
			names = append(names, plan.Name)
		}
	}
	return names
}
