// Package plan says what each account is entitled to.
package plan

import (
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// Default is the plan of an account that names none that is declared.
const Default = "default"

// Plan is what a group of accounts is entitled to.
type Plan struct {
	Name   string
	Limits []limit.Limit
	Terms  billing.Terms
}

// Set holds the declared plans by name, and by each of their former names.
type Set map[string]*Plan

var noPlan Plan

// NameOf returns the present name of a plan.
func (s Set) NameOf(name string) string {
	if plan, ok := s[name]; ok {
		return plan.Name
	}
	return name
}

// Of returns the plan of an account, which may be nil. With no plan to apply,
// it returns one with no name that grants and limits nothing.
func (s Set) Of(account *auth.Account) *Plan {
	if account == nil {
		return &noPlan
	}
	if plan, ok := s[account.Plan]; ok {
		return plan
	}
	if plan, ok := s[Default]; ok {
		return plan
	}
	return &noPlan
}
