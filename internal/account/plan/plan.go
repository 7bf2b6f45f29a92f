// Package plan says what each account is entitled to.
package plan

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// Default is the plan of an account that names no declared plan.
const Default = "default"

// Plan is what a group of accounts is entitled to.
type Plan struct {
	Name   string
	Limits []limit.Limit
	// InFlight, unless zero, is how many requests of an account can run at once.
	InFlight int64
	// MaxStored, unless zero, is how many bytes the records of an account's keyed requests can take.
	MaxStored int64
	// Terms lack the account's cycle, which Set.TermsOf adds.
	Terms ledger.Terms
	// LowQuota is the threshold as it was written, which may be a share of the quota.
	LowQuota string
	// Features are sorted.
	Features []string
	// Prices are the IDs and lookup keys of its prices in Stripe. The first price is sold.
	Prices []string
}

// Pack is an amount of credits that is for sale.
type Pack struct {
	Credits int64
	// Price is an ID or a lookup key.
	Price string
	// Expires, unless zero, is how long after they are paid for its credits expire.
	Expires time.Duration
}

// Set is what the config declares. The zero value declares nothing.
type Set struct {
	// ByName holds the plans by name, and by each of their former names.
	ByName map[string]*Plan
	Packs  map[string]Pack
	// Credit is nil unless the config says what a credit is worth.
	Credit *money.Credit

	byPrice map[string]*Plan
}

// IndexPrices is called once all the plans are in the set. A price that several plans name, such as
// a price for metered usage, is sold with each of those plans, and puts an account on none of them.
func (s *Set) IndexPrices() error {
	s.byPrice = make(map[string]*Plan)
	firstPlanOf := make(map[string]*Plan)
	for _, plan := range s.All() {
		for _, price := range plan.Prices {
			other := cmp.Or(firstPlanOf[price], plan)
			switch {
			case other == plan:
				firstPlanOf[price] = plan
				s.byPrice[price] = plan
			case price == plan.Prices[0] || price == other.Prices[0]:
				return fmt.Errorf("the plans %s and %s both have stripe_price %s; a plan's first price must be its own",
					other.Name, plan.Name, price)
			default:
				delete(s.byPrice, price)
			}
		}
	}
	return nil
}

// All returns the plans, by name.
func (s *Set) All() (plans []*Plan) {
	for _, name := range slices.Sorted(maps.Keys(s.ByName)) {
		if plan := s.ByName[name]; plan.Name == name {
			plans = append(plans, plan)
		}
	}
	return plans
}

// LeastMaxStored returns the smallest MaxStored of any plan that sets it, or else zero.
func (s *Set) LeastMaxStored() (least int64) {
	for _, plan := range s.ByName {
		if plan.MaxStored > 0 && (least == 0 || plan.MaxStored < least) {
			least = plan.MaxStored
		}
	}
	return least
}

// NamesPrice reports whether a price's ID or lookup key puts an account on a plan. It serves as billing.Prices.
func (s *Set) NamesPrice(name string) bool { return s.byPrice[name] != nil }

// NameOf returns the present name of a plan.
func (s *Set) NameOf(name string) string {
	if plan, ok := s.ByName[name]; ok {
		return plan.Name
	}
	return name
}

var noPlan Plan

// Of returns the plan of an account, which may be nil: its subscription's plan, or else the plan that it names, or
// else the default. With no plan to apply, it returns a plan with no name that grants and limits nothing.
func (s *Set) Of(account *account.Account) *Plan {
	if account == nil {
		return &noPlan
	}
	if len(s.byPrice) > 0 {
		if _, price := account.Stripe.Current(s.NamesPrice); price != "" {
			return s.byPrice[price]
		}
	}
	if plan, ok := s.ByName[account.Plan]; ok {
		return plan
	}
	return cmp.Or(s.ByName[Default], &noPlan)
}

// TermsOf returns how an account, whose plan For has returned, pays at a time.
func (s *Set) TermsOf(account *account.Account, plan *Plan, now time.Time) ledger.Terms {
	terms := plan.Terms
	terms.SpendLimit = cmp.Or(account.SpendLimit, terms.SpendLimit)
	if !terms.Quota.ByCycle() {
		return terms
	}
	if item, _ := account.Stripe.Current(s.NamesPrice); item.Valid() {
		terms.Cycle = item.At(now)
	} else {
		terms.Cycle = ledger.Anniversary(account.CreatedAt, now)
	}
	return terms
}
