package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// eraseAccount answers once the erasure is finished. That goes on if the client leaves.
func (api *API) eraseAccount(r *http.Request) (Deleted, error) {
	id, err := accountID(r)
	force, forceErr := boolParameter(r, "force")
	if err = cmp.Or(err, forceErr); err != nil {
		return Deleted{}, err
	}
	if api.configured(id) {
		return Deleted{}, conflict("This account has a key in the config, which would bring it back: remove the key there, and reload.")
	}
	// An earlier call may have begun it, and lost its answer.
	switch account, err := api.Store.AccountByID(r.Context(), id); {
	case err != nil:
		return Deleted{}, err
	case !account.Generation.Pending:
		if err := api.beginErasure(r, id, force); err != nil {
			return Deleted{}, err
		}
	}
	if err := api.Eraser.Finish(context.WithoutCancel(r.Context()), id); err != nil {
		return Deleted{}, fmt.Errorf("%w; the erasure has begun, and is finished by itself once the store is back", err)
	}
	rankings.clear()
	api.Memory.forget()
	return Deleted{id, true}, nil
}

func (api *API) beginErasure(r *http.Request, id string, force bool) error {
	_, err := api.account(r.Context(), id)
	if isNotFound(err) {
		err = api.checkTraces(r.Context(), id)
	}
	if err != nil {
		return err
	}
	return api.Store.BeginErasure(api.audited(r, id, "", nil), id, func() error {
		if force {
			return nil
		}
		return api.checkErasable(r.Context(), id)
	})
}

// checkTraces fails unless an account that has no record and no usage has left something else, as a JWT's can.
func (api *API) checkTraces(ctx context.Context, id string) error {
	api.Refusals.Save(ctx)
	if refused, err := api.Store.ListRefusals(ctx, id); len(refused) > 0 || err != nil {
		return err
	}
	if has, err := api.Store.HasOperations(ctx, id); has || err != nil {
		return err
	}
	return notFound("account")
}

// checkErasable refuses to erase an account that is owed something, or owes it.
func (api *API) checkErasable(ctx context.Context, id string) error {
	account, err := api.Store.Account(ctx, id)
	if err != nil && !errors.Is(err, storeerr.ErrNotFound) {
		return err
	}
	balance, _, err := api.Store.Usage(ctx, id, nil)
	if err != nil {
		return err
	}
	open, err := api.Store.CountOpen(ctx, id)
	if err != nil {
		return err
	}
	backlog, err := api.Store.Backlog(ctx, id)
	if err != nil {
		return err
	}
	var has []string
	add := func(n int64, format string) {
		if n > 0 {
			has = append(has, fmt.Sprintf(format, n))
		}
	}
	add(balance.Credits+balance.Held, "credits (%d)")
	add(-balance.Credits-balance.Held, "a debt in overdrawn credits (%d)")
	add(int64(len(debtOf(&account, api.Plans).UnpaidInvoices)), "a debt in unpaid invoices (%d)")
	add(int64(len(api.viewAccount(account).Subscriptions)), "subscriptions, for which Stripe would go on billing it (%d)")
	add(int64(len(backlog.All())), "reports of usage that Stripe does not have yet (%d)")
	add(int64(open), "open operations, which are running or have an unknown outcome (%d)")
	if len(has) > 0 {
		return conflict("This account has %s. Settle that first, or erase it with force.", strings.Join(has, "; and "))
	}
	return nil
}
