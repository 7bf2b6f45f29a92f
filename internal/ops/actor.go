package ops

import (
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Access is how much an actor may do. Each level includes those before it.
type Access int

const (
	// Stranger may only sign in.
	Stranger Access = iota
	// KeyHolder has shown a credential of an account, in the portal or at a directive. A key can leak,
	// so a key holder may only look at that account and top it up.
	KeyHolder
	// Owner has followed a link into an account's portal, and may also manage its keys and its subscription.
	Owner
	// Operator may do anything, to any account.
	Operator
)

// Actor is who calls an operation. The zero value is a stranger.
type Actor struct {
	// Actor is what the audit records. Its Account is the only account that a customer can reach.
	audit.Actor
	Access Access
	// SessionID is set if an operator has shown a session of Tollgate's own.
	SessionID string
	// KeyPolicy comes from the portal that a customer is using.
	KeyPolicy KeyPolicy
}

// KeyPolicy bounds the keys that a customer can make.
type KeyPolicy struct {
	// MaxKeys is how many working keys the account can have.
	MaxKeys int
	// Scopes are the scopes among which the customer chooses.
	Scopes []string
}

// Refusals of an actor who has too little access.
var (
	ErrNeedsLink = refuse(Forbidden, "You have signed in with an API key, which cannot do this. Sign in with a link.")
	errForbidden = refuse(Forbidden, "You may not do this.")
)

// Require refuses an actor who has less than some access.
func (a Actor) Require(least Access) error {
	switch {
	case a.Access >= least:
		return nil
	case a.Access == KeyHolder && least == Owner:
		return ErrNeedsLink
	default:
		return errForbidden
	}
}

// requireOn also refuses a malformed account ID. To a customer, no other account exists.
func (a Actor) requireOn(account string, least Access) error {
	if err := a.Require(least); err != nil {
		return err
	}
	if a.isCustomer() && account != a.Account {
		return notFound("account")
	}
	return check(valid.ID("account", account))
}

// requireOnList is requireOn for the filter of a list. Only an operator may leave the filter out.
func (a Actor) requireOnList(account *string, least Access) error {
	if account == nil {
		return a.Require(Operator)
	}
	return a.requireOn(*account, least)
}

func (a Actor) isCustomer() bool { return a.Access != Operator }
