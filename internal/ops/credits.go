package ops

import (
	"cmp"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

type creditStore interface {
	plan.Ledgers
	Grants(ctx context.Context, account string) ([]ledger.Grant, error)
}

// Grant is credits that are given or taken away.
type Grant struct {
	// Names the grant. A repeat changes nothing.
	ID string `json:"id"`
	// Negative for a correction.
	Amount int64  `json:"amount"`
	Note   string `json:"note,omitempty"`
}

func (g Grant) validate() error {
	if err := check(valid.ID("id", g.ID), valid.Prose("note", g.Note)); err != nil {
		return err
	}
	if g.Amount == 0 || g.Amount > ledger.MaxCredits || g.Amount < -ledger.MaxCredits {
		return Invalidf("amount must be a whole number, not zero, and within %d of it", int64(ledger.MaxCredits))
	}
	return nil
}

// Granted is a grant, with the balance after it.
type Granted struct {
	Account string `json:"account"`
	Grant
	Balance
}

// GrantCreditsInput is the input of GrantCredits.
type GrantCreditsInput struct {
	Account string `path:"id"`
	Grant   Grant  `body:"json"`
	// MustExist refuses an account that does not exist, which the grant would otherwise create.
	MustExist bool
}

// GrantCredits adds credits to an account, once for each grant ID.
func (s *Service) GrantCredits(ctx context.Context, actor Actor, in GrantCreditsInput) (Granted, error) {
	err := cmp.Or(actor.requireOn(in.Account, Operator), in.Grant.validate())
	if err == nil && in.MustExist {
		ctx, _, err = s.pinAccount(ctx, in.Account)
	}
	if err != nil {
		return Granted{}, err
	}
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Grant.ID, details: in.Grant})
	balance, err := s.Plans.Grant(ctx, s.credits, ledger.Grant{
		Account:   in.Account,
		ID:        in.Grant.ID,
		Amount:    in.Grant.Amount,
		Source:    "admin",
		GrantNote: ledger.GrantNote{Note: in.Grant.Note},
	})
	return Granted{Account: in.Account, Grant: in.Grant, Balance: Balance(balance)}, explain(err)
}

// PastGrant is a grant in an account's list.
type PastGrant struct {
	ID     string `json:"id"`
	Amount int64  `json:"amount"`
	Note   string `json:"note"`
	// Null for a grant that the first release made.
	CreatedAt *time.Time `json:"created_at"`
}

func viewGrant(g ledger.Grant) PastGrant {
	return PastGrant{ID: g.ID, Amount: g.Amount, Note: g.Note, CreatedAt: timeOrNull(g.At)}
}

// ListGrantsInput is the input of ListGrants.
type ListGrantsInput struct {
	Account string `path:"id"`
	Paging
}

// ListGrants lists an account's grants, latest first.
func (s *Service) ListGrants(ctx context.Context, actor Actor, in ListGrantsInput) (Page[PastGrant], error) {
	if err := cmp.Or(actor.requireOn(in.Account, KeyHolder), in.validate()); err != nil {
		return Page[PastGrant]{}, err
	}
	ctx = longwork.Context(ctx)
	if _, err := s.account(ctx, in.Account); err != nil {
		return Page[PastGrant]{}, err
	}
	all, err := s.credits.Grants(ctx, in.Account)
	grants, next := cutPage(all, in.Paging, func(g ledger.Grant) string { return latestFirst(g.At) + g.ID })
	return newPage(mapped(grants, viewGrant), next), err
}
