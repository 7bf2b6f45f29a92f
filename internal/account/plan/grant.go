package plan

import (
	"cmp"
	"context"
	"errors"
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
	ledger.Expiries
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
	if g.ExpiresAt.IsZero() || g.Amount < 0 {
		return store.Grant(ctx, g)
	}
	return grantExpiring(ctx, store, g)
}

// grantExpiring stores the reminder before the grant, so that no credits expire untold.
func grantExpiring(ctx context.Context, store Ledgers, g ledger.Grant) (ledger.Balance, error) {
	expiry := ledger.Expiry{Account: g.Account, Grant: g.Lot(), At: g.ExpiresAt}
	isNew, err := store.NoteExpiry(audit.Without(ctx), expiry)
	if err != nil {
		return ledger.Balance{}, err
	}
	balance, err := store.Grant(ctx, g)
	isRefused := errors.Is(err, ledger.ErrGrantDiffers) || errors.Is(err, ledger.ErrTooManyLots) ||
		errors.Is(err, ledger.ErrOverCap)
	if isNew && isRefused {
		_ = store.DropExpiry(ctx, expiry) // or else it goes when it is due
	}
	return balance, err
}
