package adminapi

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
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
	if err := check(auth.ValidateID("id", g.ID), auth.ValidateProse("note", g.Note)); err != nil {
		return err
	}
	if g.Amount == 0 || g.Amount > billing.MaxCredits || g.Amount < -billing.MaxCredits {
		return invalid("amount must be a whole number, not zero, and within %d of it", int64(billing.MaxCredits))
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
		billing.Grant{Account: account, ID: grant.ID, Amount: grant.Amount, Source: "admin", GrantNote: billing.GrantNote{Note: grant.Note}})
	switch {
	case errors.Is(err, billing.ErrGrantDiffers):
		return Granted{}, conflict("%v", err)
	case errors.Is(err, billing.ErrOverCap):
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
	grants, next := pageBy(grants, func(g billing.Grant) string { return latestFirst(g.At) + g.ID }, cursor, n)
	return newPage(grants, next, func(g billing.Grant) PastGrant { return PastGrant{g.ID, g.Amount, g.Note, timeOrNull(g.At)} }), err
}
