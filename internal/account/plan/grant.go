package plan

import (
	"cmp"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Ledgers is what a grant needs of a store.
type Ledgers interface {
	account.Store
	ledger.Balances
}

// Grant adds credits to an account, once for each ID, and creates the account if it is new. It fills in
// the grant's time, and what depends on the account. An entry of the audit in ctx commits with the credits.
func (s *Set) Grant(ctx context.Context, store Ledgers, g ledger.Grant) (ledger.Balance, error) {
	// The record comes first, so that no account has money and is missing from the list.
	if err := account.Ensure(audit.Without(ctx), store, g.Account); err != nil {
		return ledger.Balance{}, err
	}
	acct, err := store.AccountByID(ctx, g.Account)
	if err != nil || acct.Generation.Forbids(ctx) {
		return ledger.Balance{}, cmp.Or(err, erasure.ErrPending)
	}
	g.Generation = acct.Generation
	g.LowCredits = s.Of(acct).Terms.LowCredits
	g.At = time.Now().UTC().Truncate(time.Millisecond)
	return store.Grant(ctx, g)
}
