package api

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Grant is the body of a POST of credits.
type Grant struct {
	// ID makes a repeat change nothing.
	ID string `json:"id"`
	// Amount is negative to take credits away.
	Amount int64  `json:"amount"`
	Note   string `json:"note,omitempty"`
}

// Granted is the answer to a grant, with the balance after it.
type Granted struct {
	Account string `json:"account"`
	Grant
	Balance
}

// PastGrant is a grant in an account's list.
type PastGrant struct {
	ID     string `json:"id"`
	Amount int64  `json:"amount"`
	Note   string `json:"note"`
	// CreatedAt is nil for one that the first release made.
	CreatedAt *time.Time `json:"created_at"`
}

func (g Grant) validate() error {
	if err := check(valid.ID("id", g.ID), valid.Prose("note", g.Note)); err != nil {
		return err
	}
	if g.Amount == 0 || g.Amount > ledger.MaxCredits || g.Amount < -ledger.MaxCredits {
		return invalid("amount must be a whole number, not zero, and within %d of it", int64(ledger.MaxCredits))
	}
	return nil
}

func (api *API) grantCredits(r *http.Request) (Granted, error) {
	account, err := accountID(r)
	if err != nil {
		return Granted{}, err
	}
	grant, err := decode[Grant](r)
	if err = cmp.Or(err, grant.validate()); err != nil {
		return Granted{}, err
	}
	balance, err := api.Plans.Grant(api.audited(r, account, grant.ID, grant), api.Store,
		ledger.Grant{Account: account, ID: grant.ID, Amount: grant.Amount, Source: "admin", GrantNote: ledger.GrantNote{Note: grant.Note}})
	switch {
	case errors.Is(err, ledger.ErrGrantDiffers):
		return Granted{}, conflict("%v", err)
	case errors.Is(err, ledger.ErrOverCap):
		return Granted{}, check(err)
	}
	return Granted{account, grant, Balance(balance)}, err
}

func (api *API) listGrants(r *http.Request) (Page[PastGrant], error) {
	id, err := accountID(r)
	cursor, n, pageErr := pageOf(r)
	if err = cmp.Or(err, pageErr); err != nil {
		return Page[PastGrant]{}, err
	}
	if _, err := api.account(r.Context(), id); err != nil {
		return Page[PastGrant]{}, err
	}
	grants, err := api.Store.Grants(r.Context(), id)
	grants, next := pageBy(grants, func(g ledger.Grant) string { return latestFirst(g.At) + g.ID }, cursor, n)
	return newPage(grants, next, func(g ledger.Grant) PastGrant { return PastGrant{g.ID, g.Amount, g.Note, timeOrNull(g.At)} }), err
}
