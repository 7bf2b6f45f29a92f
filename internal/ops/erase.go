package ops

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

type erasureStore interface {
	BeginErasure(ctx context.Context, account string, check func() error) error
	HasOperations(ctx context.Context, account string) (bool, error)
	CountOpen(ctx context.Context, account string) (int, error)
	Backlog(ctx context.Context, account string) (ledger.Backlog, error)
}

// EraseAccountInput is the input of EraseAccount.
type EraseAccountInput struct {
	Account string `path:"id"`
	// Erase the account even if it has credits, debt, a subscription or open operations.
	Force bool `query:"force"`
}

// EraseAccount returns once the erasure is finished. The erasure goes on if ctx ends.
func (s *Service) EraseAccount(ctx context.Context, actor Actor, in EraseAccountInput) (Deleted, error) {
	if err := actor.requireOn(in.Account, Operator); err != nil {
		return Deleted{}, err
	}
	if err := s.beginErasure(longwork.Context(ctx), actor, in); err != nil {
		return Deleted{}, err
	}
	if err := s.node.Eraser.Finish(context.WithoutCancel(ctx), in.Account); err != nil {
		return Deleted{}, fmt.Errorf("%w; the erasure has begun, and is finished by itself once the store is back", err)
	}
	s.node.Memory.forgetAccounts()
	return deleted(in.Account), nil
}

func (s *Service) beginErasure(ctx context.Context, actor Actor, in EraseAccountInput) error {
	if len(s.configKeys(in.Account)) > 0 {
		return refuse(Conflict,
			"This account has a key in the config, which would bring it back: remove the key there, and reload.")
	}
	// An earlier call may have begun the erasure, and lost its answer.
	if acct, err := s.accounts.AccountByID(ctx, in.Account); err != nil || acct.Generation.Pending {
		return err
	}
	if err := s.checkKnown(ctx, in.Account); err != nil {
		return err
	}
	return s.erasures.BeginErasure(s.audited(ctx, actor, in, change{account: in.Account}), in.Account, func() error {
		if in.Force {
			return nil
		}
		return s.checkErasable(ctx, in.Account)
	})
}

// checkKnown fails unless the store has anything of an account. A JWT's account can have
// refusals or operations, and neither a record nor usage.
func (s *Service) checkKnown(ctx context.Context, id string) error {
	if _, err := s.account(ctx, id); !isNotFound(err) {
		return err
	}
	if refused, err := s.readRefusals(ctx, id); len(refused) > 0 || err != nil {
		return err
	}
	if has, err := s.erasures.HasOperations(ctx, id); has || err != nil {
		return err
	}
	return notFound("account")
}

// checkErasable refuses to erase an account that owes something, or is owed something.
func (s *Service) checkErasable(ctx context.Context, id string) error {
	acct, err := s.accounts.Account(ctx, id)
	if err != nil && !errors.Is(err, storeerr.ErrNotFound) {
		return err
	}
	sums, err := s.usage.Sums(ctx, id, ledger.BalanceSums)
	if err != nil {
		return err
	}
	balance := ledger.BalanceOf(sums.Get)
	open, err := s.erasures.CountOpen(ctx, id)
	if err != nil {
		return err
	}
	backlog, err := s.erasures.Backlog(ctx, id)
	if err != nil {
		return err
	}
	var unsettled []string
	add := func(n int64, what string) {
		if n > 0 {
			unsettled = append(unsettled, fmt.Sprintf("%s (%d)", what, n))
		}
	}
	add(balance.Credits+balance.Held, "credits")
	add(-balance.Credits-balance.Held, "a debt in overdrawn credits")
	add(int64(len(s.debtOf(&acct).UnpaidInvoices)), "a debt in unpaid invoices")
	add(int64(len(viewSubscriptions(acct.Stripe))), "subscriptions, for which Stripe would go on billing it")
	add(int64(len(backlog.All())), "reports of usage that Stripe does not have yet")
	add(int64(open), "open operations, which are running or have an unknown outcome")
	if len(unsettled) > 0 {
		return refuse(Conflict, "This account has %s. Settle that first, or erase it with force.",
			strings.Join(unsettled, "; and "))
	}
	return nil
}
