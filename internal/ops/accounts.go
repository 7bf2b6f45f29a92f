package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

type accountStore interface {
	account.Store
	HasLedger(ctx context.Context, account string) (bool, error)
}

// ErrAccountExists refuses to create an account.
var ErrAccountExists = refuse(Conflict, "This account exists already.")

var errInactive = refuse(Conflict, "This account is not active.")

// Account is a customer of the API.
type Account struct {
	ID             string `json:"id"`
	Name           string `json:"name"`
	Plan           string `json:"plan"`
	Active         bool   `json:"active"`
	Suspended      bool   `json:"suspended"`
	StripeCustomer string `json:"stripe_customer"`
	// Null if the plan's spend limit applies.
	SpendLimit *int64 `json:"spend_limit"`
	Deal
	// The plan that applies, which a subscription can decide.
	CurrentPlan string `json:"current_plan"`
	// The customer's subscriptions that have not ended.
	Subscriptions []Subscription `json:"subscriptions"`
	// Follows the customer's subscriptions: true while one makes api_billing refuse the account.
	StripeSuspended bool             `json:"stripe_suspended"`
	CreatedAt       *time.Time       `json:"created_at"`
	Metadata        account.Metadata `json:"metadata"`
}

// Subscription is a subscription in Stripe.
type Subscription struct {
	ID     string   `json:"id"`
	Status string   `json:"status"`
	Prices []string `json:"prices"`
}

func (s *Service) viewAccount(actor Actor, a account.Account) Account {
	return Account{
		ID:              a.ID,
		Name:            a.Name,
		Plan:            s.Plans.NameOf(a.Plan),
		Active:          !a.Inactive,
		Suspended:       a.Suspended,
		StripeCustomer:  a.StripeCustomer,
		SpendLimit:      a.SpendLimit,
		Deal:            viewDeal(a.Deal),
		CurrentPlan:     s.Plans.Of(&a).Name,
		Subscriptions:   viewSubscriptions(a.Stripe),
		StripeSuspended: a.Stripe.Stopped(s.Plans.NamesPrice) != "",
		CreatedAt:       timeOrNull(a.CreatedAt),
		Metadata:        viewMetadata(actor, a.Metadata),
	}
}

// viewSubscriptions takes nil for no customer.
func viewSubscriptions(customer *billing.Customer) []Subscription {
	views := []Subscription{}
	subscriptions := valueOf(customer).Subscriptions
	for _, id := range slices.Sorted(maps.Keys(subscriptions)) {
		if sub := subscriptions[id]; !sub.Status.Ended() {
			prices := mapped(sub.Items, func(item billing.Item) string { return item.Price })
			views = append(views, Subscription{ID: id, Status: string(sub.Status), Prices: prices})
		}
	}
	return views
}

// viewMetadata shows a customer none: metadata is the operator's word to the upstream.
func viewMetadata(actor Actor, m account.Metadata) account.Metadata {
	if m == nil || actor.isCustomer() {
		return account.Metadata{}
	}
	return m
}

// account also finds an account that has no record, but has usage or a key in the config.
func (s *Service) account(ctx context.Context, id string) (account.Account, error) {
	acct, err := s.accounts.Account(ctx, id)
	if errors.Is(err, storeerr.ErrNotFound) {
		return account.Account{ID: id}, s.checkExistsWithoutRecord(ctx, id)
	}
	return acct, err
}

func (s *Service) checkExistsWithoutRecord(ctx context.Context, id string) error {
	if len(s.configKeys(id)) > 0 {
		return nil
	}
	if used, err := s.accounts.HasLedger(ctx, id); used || err != nil {
		return err
	}
	return notFound("account")
}

// accountFor returns an account that exists, to an actor who has at least some access to it.
func (s *Service) accountFor(ctx context.Context, actor Actor, id string, least Access) (account.Account, error) {
	if err := actor.requireOn(id, least); err != nil {
		return account.Account{}, err
	}
	return s.account(ctx, id)
}

// pinAccount returns an account that exists, and a context for changing it. If the account is
// erased meanwhile, a change under that context fails, where it would have created the account again.
func (s *Service) pinAccount(ctx context.Context, id string) (context.Context, account.Account, error) {
	before, err := s.accounts.AccountByID(ctx, id)
	if err != nil {
		return ctx, account.Account{}, err
	}
	acct, err := s.account(ctx, id)
	return erasure.Pin(ctx, before.Generation), acct, err
}

// GetAccountInput is the input of GetAccount.
type GetAccountInput struct {
	Account string `path:"id"`
}

// GetAccount shows an account.
func (s *Service) GetAccount(ctx context.Context, actor Actor, in GetAccountInput) (Account, error) {
	acct, err := s.accountFor(ctx, actor, in.Account, KeyHolder)
	return s.viewAccount(actor, acct), err
}

// AccountChange has the fields of an account that an operator sets.
type AccountChange struct {
	Name *string `json:"name,omitempty"`
	// A plan that the config declares.
	Plan *string `json:"plan,omitempty"`
	// If false, the account's callers get 401.
	Active *bool `json:"active,omitempty"`
	// If true, the account's callers get 402.
	Suspended      *bool                      `json:"suspended,omitempty"`
	StripeCustomer *string                    `json:"stripe_customer,omitempty"`
	Metadata       Nullable[account.Metadata] `json:"metadata,omitzero"`
	SpendLimit     Nullable[*int64]           `json:"spend_limit,omitzero"`
	DealChange
}

func (s *Service) applyToAccount(c AccountChange, a *account.Account) error {
	assign(&a.Name, c.Name)
	assign(&a.Plan, c.Plan)
	assign(&a.Suspended, c.Suspended)
	assign(&a.StripeCustomer, c.StripeCustomer)
	assign(&a.Metadata, c.Metadata.pointer())
	assign(&a.SpendLimit, c.SpendLimit.pointer())
	if c.Active != nil {
		a.Inactive = !*c.Active
	}
	var planErr error
	if c.Plan != nil && a.Plan != "" && s.Plans.ByName[a.Plan] == nil {
		planErr = fmt.Errorf("the config declares no plan named %q", a.Plan)
	}
	return check(planErr, valid.Name(a.Name), a.Metadata.Validate(), ledger.ValidateSpendLimit(a.SpendLimit),
		valid.ID("stripe_customer", cmp.Or(a.StripeCustomer, "none")), c.applyTo(&a.Deal))
}

// PutAccountInput is the input of PutAccount and of CreateAccount.
type PutAccountInput struct {
	Account string        `path:"id"`
	Change  AccountChange `body:"json"`
}

// PutAccount creates or replaces an account. What the change leaves out goes back to its default.
func (s *Service) PutAccount(ctx context.Context, actor Actor, in PutAccountInput) (Account, error) {
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Account, details: in.Change})
	return s.changeAccount(ctx, actor, in.Account, in.Change, func(a *account.Account) error {
		a.Name, a.Plan, a.StripeCustomer = "", "", ""
		a.Inactive, a.Suspended = false, false
		a.Metadata, a.SpendLimit = nil, nil
		a.Deal = account.Deal{}
		return nil
	})
}

// CreateAccount is PutAccount for a new account. It fails with ErrAccountExists for any other.
func (s *Service) CreateAccount(ctx context.Context, actor Actor, in PutAccountInput) (Account, error) {
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Account, details: in.Change})
	return s.changeAccount(ctx, actor, in.Account, in.Change, func(a *account.Account) error {
		if err := s.checkExists(ctx, a); !isNotFound(err) {
			return cmp.Or(err, ErrAccountExists)
		}
		return nil
	})
}

// UpdateAccountInput is the input of UpdateAccount.
type UpdateAccountInput struct {
	Account string        `path:"id"`
	Change  AccountChange `body:"json"`
}

// UpdateAccount changes what is given of an account that exists.
func (s *Service) UpdateAccount(ctx context.Context, actor Actor, in UpdateAccountInput) (Account, error) {
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Account, details: in.Change})
	return s.changeAccount(ctx, actor, in.Account, in.Change, func(a *account.Account) error {
		return s.checkExists(ctx, a)
	})
}

// checkExists takes an account as the store's UpdateAccount gives it.
func (s *Service) checkExists(ctx context.Context, a *account.Account) error {
	if !a.CreatedAt.IsZero() {
		return nil
	}
	_, err := s.account(ctx, a.ID)
	return err
}

// changeAccount runs prepare on an account and then applies a change, in one commit.
func (s *Service) changeAccount(
	ctx context.Context, actor Actor, id string, c AccountChange, prepare func(*account.Account) error,
) (Account, error) {
	if err := actor.requireOn(id, Operator); err != nil {
		return Account{}, err
	}
	acct, err := s.accounts.UpdateAccount(ctx, id, func(a *account.Account) error {
		if err := prepare(a); err != nil {
			return err
		}
		return s.applyToAccount(c, a)
	})
	return s.viewAccount(actor, acct), err
}
