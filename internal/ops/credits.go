package ops

import (
	"cmp"
	"context"
	"slices"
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
	// When what is left of the credits is taken away. Default: never.
	ExpiresAt *time.Time `json:"expires_at,omitempty"`
}

func (g Grant) validate() error {
	if err := check(valid.ID("id", g.ID), valid.Prose("note", g.Note)); err != nil {
		return err
	}
	if g.Amount == 0 || g.Amount > ledger.MaxCredits || g.Amount < -ledger.MaxCredits {
		return Invalidf("amount must be a whole number, not zero, and within %d of it", int64(ledger.MaxCredits))
	}
	if g.Amount < 0 && g.ExpiresAt != nil {
		return Invalidf("a grant that takes credits away cannot have expires_at")
	}
	_, err := storedTime("expires_at", g.ExpiresAt)
	return check(err)
}

// checkExpiry refuses a new grant that has expired already. A repeat of a grant may come after its expiry.
func (s *Service) checkExpiry(ctx context.Context, account string, g Grant) error {
	if g.ExpiresAt == nil || g.ExpiresAt.After(s.now()) {
		return nil
	}
	made, err := s.credits.Grants(longwork.Context(ctx), account)
	if err != nil || slices.ContainsFunc(made, func(earlier ledger.Grant) bool { return earlier.ID == g.ID }) {
		return err
	}
	return Invalidf("expires_at must be in the future, and %s is not", g.ExpiresAt.Format(time.RFC3339))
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
	if err == nil {
		err = s.checkExpiry(ctx, in.Account, in.Grant)
	}
	if err == nil && in.MustExist {
		ctx, _, err = s.pinAccount(ctx, in.Account)
	}
	if err != nil {
		return Granted{}, err
	}
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Grant.ID, details: in.Grant})
	balance, err := s.Plans.Grant(ctx, s.credits, ledger.Grant{
		Account: in.Account,
		ID:      in.Grant.ID,
		Amount:  in.Grant.Amount,
		GrantNote: ledger.GrantNote{
			Note:      in.Grant.Note,
			Source:    ledger.ByAdmin,
			ExpiresAt: valueOf(in.Grant.ExpiresAt).UTC().Truncate(time.Millisecond),
		},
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
	// Null for credits that never expire.
	ExpiresAt *time.Time `json:"expires_at"`
	// What has been neither charged nor expired. Of the credits that never expire, the oldest count as spent first.
	Remaining int64 `json:"remaining"`
	Expired   int64 `json:"expired"`
}

func viewGrant(g ledger.Grant) PastGrant {
	return PastGrant{
		ID:        g.ID,
		Amount:    g.Moved(),
		Note:      g.Note,
		CreatedAt: timeOrNull(g.At),
		ExpiresAt: timeOrNull(g.OwnExpiry()),
		Remaining: g.Remaining,
		Expired:   g.Expired,
	}
}

// grantsOf returns an account's grants, each with what remains of it.
func (s *Service) grantsOf(ctx context.Context, account string) ([]ledger.Grant, error) {
	sums, err := s.credits.Sums(ctx, account, ledger.BalanceSums) // which expires what is due
	if err != nil {
		return nil, err
	}
	grants, err := s.credits.Grants(ctx, account)
	ledger.ShareRemaining(grants, ledger.BalanceOf(sums.Get))
	return grants, err
}

// expiringOf returns the grants that have credits left which will expire, soonest first.
func (s *Service) expiringOf(ctx context.Context, account string) ([]PastGrant, error) {
	grants, err := s.credits.Grants(ctx, account)
	grants = slices.DeleteFunc(grants, func(g ledger.Grant) bool { return g.Remaining == 0 })
	slices.SortFunc(grants, func(a, b ledger.Grant) int {
		return cmp.Or(a.ExpiresAt.Compare(b.ExpiresAt), a.At.Compare(b.At))
	})
	return mapped(grants, viewGrant), err
}

// Grants is a page of an account's grants.
type Grants struct {
	Page[PastGrant]
	// What one credit is worth, if the config says.
	Credit *Credit `json:"credit,omitempty"`
}

// ListGrantsInput is the input of ListGrants.
type ListGrantsInput struct {
	Account string `path:"id"`
	Paging
}

// ListGrants lists an account's grants, latest first.
func (s *Service) ListGrants(ctx context.Context, actor Actor, in ListGrantsInput) (Grants, error) {
	if err := cmp.Or(actor.requireOn(in.Account, KeyHolder), in.validate()); err != nil {
		return Grants{}, err
	}
	ctx = longwork.Context(ctx)
	if _, err := s.account(ctx, in.Account); err != nil {
		return Grants{}, err
	}
	all, err := s.grantsOf(ctx, in.Account)
	grants, next := cutPage(all, in.Paging, func(g ledger.Grant) string { return latestFirst(g.At) + g.ID })
	return Grants{Page: newPage(mapped(grants, viewGrant), next), Credit: s.credit()}, err
}
