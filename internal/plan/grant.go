package plan

import (
	"cmp"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/erasure"
)

// Ledgers is what a grant needs of a store.
type Ledgers interface {
	auth.Store
	billing.Meter
}

// Grant adds credits to an account, once for each ID, and creates the account if it is new. It fills in
// the grant's time, and what depends on the account. An entry of the audit in ctx commits with the credits.
func (s *Set) Grant(ctx context.Context, store Ledgers, g billing.Grant) (billing.Balance, error) {
	// The record comes first, so that no account has money and is missing from the list.
	if err := auth.EnsureAccount(audit.Without(ctx), store, g.Account); err != nil {
		return billing.Balance{}, err
	}
	account, err := store.AccountByID(ctx, g.Account)
	if err != nil || account.Life.Pending {
		return billing.Balance{}, cmp.Or(err, erasure.ErrPending)
	}
	g.Life, g.LowCredits, g.At = account.Life, s.Of(account).Terms.LowCredits, time.Now().UTC().Truncate(time.Millisecond)
	return store.Grant(ctx, g)
}
