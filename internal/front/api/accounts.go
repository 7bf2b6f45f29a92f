package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Account is an account as the API shows it.
type Account struct {
	ID             string `json:"id"`
	Name           string `json:"name"`
	Plan           string `json:"plan"`
	Active         bool   `json:"active"`
	Suspended      bool   `json:"suspended"`
	StripeCustomer string `json:"stripe_customer"`
	// SpendLimit is nil if its plan's applies.
	SpendLimit *int64 `json:"spend_limit"`
	// CurrentPlan is the one that applies, which a subscription can decide.
	CurrentPlan string `json:"current_plan"`
	// Subscriptions are those of its customer that have not ended.
	Subscriptions []Subscription `json:"subscriptions"`
	// StripeSuspended is set while a subscription makes api_billing refuse the account.
	StripeSuspended bool              `json:"stripe_suspended"`
	CreatedAt       *time.Time        `json:"created_at"`
	Metadata        map[string]string `json:"metadata"`
}

// Subscription is one in Stripe.
type Subscription struct {
	ID     string   `json:"id"`
	Status string   `json:"status"`
	Prices []string `json:"prices"`
}

func (api *API) viewAccount(a account.Account) Account {
	view := Account{
		ID: a.ID, Name: a.Name, Plan: api.Plans.NameOf(a.Plan), Active: !a.Inactive, Suspended: a.Suspended,
		StripeCustomer: a.StripeCustomer, SpendLimit: a.SpendLimit, CurrentPlan: api.Plans.Of(&a).Name, Subscriptions: []Subscription{},
		StripeSuspended: a.Stripe.Stopped(api.Plans.NamesPrice) != "", CreatedAt: timeOrNull(a.CreatedAt), Metadata: viewMetadata(a.Metadata),
	}
	if a.Stripe == nil {
		return view
	}
	for _, id := range slices.Sorted(maps.Keys(a.Stripe.Subscriptions)) {
		if s := a.Stripe.Subscriptions[id]; !s.Status.Ended() {
			view.Subscriptions = append(view.Subscriptions, Subscription{id, string(s.Status), mapped(s.Items, func(item billing.Item) string { return item.Price })})
		}
	}
	return view
}

func viewMetadata(m account.Metadata) map[string]string {
	if m == nil {
		return map[string]string{}
	}
	return m
}

// AccountChange is the body of a PUT or PATCH of an account.
type AccountChange struct {
	Name           *string                    `json:"name,omitempty"`
	Plan           *string                    `json:"plan,omitempty"`
	Active         *bool                      `json:"active,omitempty"`
	Suspended      *bool                      `json:"suspended,omitempty"`
	StripeCustomer *string                    `json:"stripe_customer,omitempty"`
	Metadata       Nullable[account.Metadata] `json:"metadata,omitzero"`
	SpendLimit     Nullable[*int64]           `json:"spend_limit,omitzero"`
}

func (api *API) applyToAccount(c AccountChange, a *account.Account) error {
	assign(&a.Name, c.Name)
	assign(&a.Plan, c.Plan)
	assign(&a.Suspended, c.Suspended)
	assign(&a.StripeCustomer, c.StripeCustomer)
	assign(&a.Metadata, c.Metadata.given())
	assign(&a.SpendLimit, c.SpendLimit.given())
	if c.Active != nil {
		a.Inactive = !*c.Active
	}
	var planErr error
	if c.Plan != nil && a.Plan != "" && api.Plans.ByName[a.Plan] == nil {
		planErr = fmt.Errorf("the config declares no plan named %q", a.Plan)
	}
	return check(planErr, valid.Name(a.Name), a.Metadata.Validate(), ledger.ValidateSpendLimit(a.SpendLimit),
		valid.ID("stripe_customer", cmp.Or(a.StripeCustomer, "none")))
}

func accountID(r *http.Request) (string, error) {
	id := r.PathValue("id")
	return id, check(valid.ID("account", id))
}

// configured reports whether a key in the config belongs to the account, which then
// exists without a stored record.
func (api *API) configured(account string) bool { return len(api.configKeys(account)) > 0 }

// account also finds one that has no record, but has a key in the config or has usage.
func (api *API) account(ctx context.Context, id string) (account.Account, error) {
	acct, err := api.Store.Account(ctx, id)
	if !errors.Is(err, storeerr.ErrNotFound) {
		return acct, err
	}
	if !api.configured(id) {
		if used, err := api.Store.HasLedger(ctx, id); !used {
			return acct, cmp.Or(err, notFound("account"))
		}
	}
	return account.Account{ID: id}, nil
}

func (api *API) listAccounts(r *http.Request) (Page[Account], error) {
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[Account]{}, err
	}
	list := api.Store.Accounts
	if query := r.URL.Query(); query.Has("q") {
		text := strings.TrimSpace(query.Get("q"))
		if text == "" {
			return Page[Account]{}, invalid("q is empty")
		}
		list = func(ctx context.Context, cursor string, n int) ([]account.Account, string, error) {
			return api.findAccounts(ctx, text, cursor, n)
		}
	}
	accounts, next, err := list(r.Context(), cursor, n)
	return newPage(accounts, next, api.viewAccount), err
}

// findAccounts looks among those that have no record too.
func (api *API) findAccounts(ctx context.Context, text, cursor string, n int) ([]account.Account, string, error) {
	var found []account.Account
	err := api.eachWithoutRecord(ctx, func(blank *account.Account) {
		if blank.Matches(text) {
			found = append(found, *blank)
		}
	})
	if err != nil {
		return nil, "", err
	}
	// An ID that matches has its record among these, if it is on this page, and that takes its place.
	stored, err := api.Store.FindAccounts(ctx, func(a *account.Account) bool { return a.Matches(text) }, cursor, n+1)
	page, next := pageBy(append(found, stored...), func(a account.Account) string { return a.ID }, cursor, n)
	return page, next, err
}

// eachWithoutRecord gives, as a blank one, each account that would exist with no record.
func (api *API) eachWithoutRecord(ctx context.Context, each func(*account.Account)) error {
	for _, k := range api.Keyring {
		each(&account.Account{ID: k.Account})
	}
	return api.Store.EachUsage(ctx, nil, func(id string, _ ledger.Tally) { each(&account.Account{ID: id}) })
}

func (api *API) getAccount(r *http.Request) (Account, error) {
	id, err := accountID(r)
	if err != nil {
		return Account{}, err
	}
	account, err := api.account(r.Context(), id)
	return api.viewAccount(account), err
}

func (api *API) putAccount(r *http.Request) (Account, error) {
	return api.changeAccount(r, func(a *account.Account) error {
		a.Name, a.Plan, a.Inactive, a.Suspended, a.StripeCustomer, a.Metadata, a.SpendLimit = "", "", false, false, "", nil, nil
		return nil
	})
}

func (api *API) patchAccount(r *http.Request) (Account, error) {
	return api.changeAccount(r, func(a *account.Account) error {
		if !a.CreatedAt.IsZero() {
			return nil
		}
		_, err := api.account(r.Context(), a.ID)
		return err
	})
}

// changeAccount applies a request's body to an account, after first has run on it.
func (api *API) changeAccount(r *http.Request, first func(*account.Account) error) (Account, error) {
	id, err := accountID(r)
	if err != nil {
		return Account{}, err
	}
	change, err := decode[AccountChange](r)
	if err != nil {
		return Account{}, err
	}
	account, err := api.Store.UpdateAccount(api.audited(r, id, id, change), id, func(a *account.Account) error {
		if err := first(a); err != nil {
			return err
		}
		return api.applyToAccount(change, a)
	})
	return api.viewAccount(account), err
}
