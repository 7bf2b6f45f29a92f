// Package account says what an account is, and what a store keeps of it.
package account

import (
	"context"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Account is a customer of the API. The zero value, with an ID, is an account
// that has no stored record: active, and on no plan of its own.
type Account struct {
	ID             string    `json:"id"`
	Name           string    `json:"name,omitempty"`
	Plan           string    `json:"plan,omitempty"`
	Inactive       bool      `json:"inactive,omitempty"`
	StripeCustomer string    `json:"stripe_customer,omitempty"`
	Metadata       Metadata  `json:"metadata,omitempty"`
	CreatedAt      time.Time `json:"created_at,omitzero"`
	// Deactivations counts how often it has been made inactive.
	Deactivations int `json:"deactivations,omitempty"`
	// SpendLimit, unless nil, takes the place of its plan's spend limit.
	SpendLimit *int64        `json:"spend_limit,omitempty"`
	Notice     ledger.Notice `json:"spend_limit_notice,omitzero"`
	Sale       billing.Sale  `json:"stripe_sale,omitzero"`
	Deal
	billing.Standing
	// Generation is set only by a Lookup.
	Generation erasure.AccountGeneration `json:"-"`
}

// Lookup is what a request needs to know of an account. Its result is cached and shared: do not modify it.
type Lookup interface {
	// AccountByID returns a blank account for an ID with no record.
	AccountByID(ctx context.Context, id string) (*Account, error)
}

// Store keeps accounts.
type Store interface {
	Lookup

	// Account returns storeerr.ErrNotFound for an account with no record.
	Account(ctx context.Context, id string) (Account, error)
	// Accounts lists up to n accounts, by ID, from a cursor.
	Accounts(ctx context.Context, cursor string, n int) (page []Account, next string, err error)
	// AccountsOf leaves out the accounts that have no record.
	AccountsOf(ctx context.Context, ids []string) ([]Account, error)
	// FindAccounts returns the first n accounts after an ID that match. It may read every account.
	FindAccounts(ctx context.Context, match func(*Account) bool, after string, n int) ([]Account, error)
	// CountPlans returns how many accounts name each plan. It reads every account.
	CountPlans(ctx context.Context) (map[string]int, error)
	// UpdateAccount changes an account. An account with no record has a zero CreatedAt. change may be
	// called more than once, and an error from it changes nothing.
	UpdateAccount(ctx context.Context, id string, change func(*Account) error) (Account, error)
}

// Matches reports whether the account's ID, name or Stripe customer holds a text, in any letter case.
func (a *Account) Matches(text string) bool {
	return strings.Contains(a.SearchText(), strings.ToLower(text))
}

// SearchText returns the account's ID, name and Stripe customer in lower case, divided by NULs, which none has.
func (a *Account) SearchText() string {
	return strings.ToLower(a.ID + "\x00" + a.Name + "\x00" + a.StripeCustomer)
}

// Ensure gives an account a record, unless it has one.
func Ensure(ctx context.Context, store Store, id string) error {
	_, err := store.UpdateAccount(ctx, id, func(*Account) error { return nil })
	return err
}
