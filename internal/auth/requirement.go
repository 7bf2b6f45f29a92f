package auth

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Requirement is what a caller must have: every one of Scopes, any one of Roles,
// any one of Types, and the Environment. An empty field asks nothing.
type Requirement struct {
	Scopes      Scopes
	Roles       []string
	Types       []Type
	Environment Environment
}

// Validate reports why nobody could meet q.
func (q Requirement) Validate() error {
	errs := []error{q.Scopes.Validate()}
	for _, role := range q.Roles {
		errs = append(errs, ValidateRole(role))
	}
	for _, t := range q.Types {
		if !slices.Contains([]Type{Secret, Publishable, JWT, Session}, t) {
			errs = append(errs, fmt.Errorf("type must be secret, publishable, jwt or session, not %q", t))
		}
	}
	if q.Environment != "" {
		errs = append(errs, q.Environment.Validate())
	}
	return errors.Join(errs...)
}

// Check returns the refusal of a caller who does not meet q, or nil.
func (q Requirement) Check(c *Caller) *problem.Problem {
	if !c.Known() {
		return problem.CredentialsMissing
	}
	var lacks []string
	for _, scope := range q.Scopes {
		if !c.Scopes.Include(scope, c.Type) {
			lacks = append(lacks, "the scope "+scope)
		}
	}
	lacksScope := len(lacks) > 0
	if len(q.Roles) > 0 && !slices.ContainsFunc(q.Roles, func(r string) bool { return slices.Contains(c.Roles, r) }) {
		lacks = append(lacks, "the role "+anyOf(q.Roles))
	}
	if len(q.Types) > 0 && !slices.Contains(q.Types, c.Type) {
		lacks = append(lacks, "a credential of type "+anyOf(q.Types))
	}
	if q.Environment != "" && q.Environment != c.Environment {
		lacks = append(lacks, "a "+string(q.Environment)+" credential")
	}
	if len(lacks) == 0 {
		return nil
	}
	refusal := problem.Forbidden(strings.Join(lacks, " and "))
	if lacksScope {
		refusal.Scope = strings.Join(q.Scopes, " ")
	}
	return refusal
}

func anyOf[S ~string](choices []S) string {
	text := string(choices[0])
	for _, choice := range choices[1:] {
		text += " or " + string(choice)
	}
	return text
}
