// Package store says what every store does. The stores are in the packages below it.
package store

import (
	"context"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

// Store is the union of what the rules need. A store logs its own failures, and
// bounds each of its waits.
type Store interface {
	account.Store
	auth.Store
	auth.Sessions
	signin.Store
	billing.Store
	billing.Customers
	ledger.Meter
	ledger.Reports
	ledger.Backlogs
	ledger.Notices
	limit.Store
	limit.SlotStore
	idempotency.Store
	outbox.Store
	abuse.Blocks
	abuse.Rhythms
	abuse.ShadowStore
	backup.Store
	audit.Store
	refusal.Store
	erasure.Store

	// SetPlans gives the store the plans by which it tells that a change has moved or suspended an account.
	SetPlans(plans *plan.Set)
	// Health says how the store is doing now.
	Health(ctx context.Context) Health
	// Close ends the store's background work and saves what is only in memory.
	Close() error
}

// Beginner is a Store that is a round trip away, and so takes together what a request
// needs before it is sent.
type Beginner interface {
	// Begin takes the parts of b in order, each only if the one before was admitted or claimed.
	// It fails as the calls for those parts would.
	Begin(ctx context.Context, b *Beginning) error
	// JoinsLimits reports whether a Beginning that has a claim or a hold may have a spend too.
	JoinsLimits() bool
}

// Beginning is a spend, a claim and a hold of one account, any of which may be nil, and then their results.
type Beginning struct {
	Spend *limit.Spend
	Claim *idempotency.Claim
	Hold  *ledger.Hold

	// Decided says that Decision is the spend's, even if a later part has failed.
	Decided  bool
	Decision limit.Decision
	// Holder is the record that holds the claim's key, if it was not free.
	Holder *idempotency.Record
	// Before and Held are as for a Meter.
	Before ledger.Funds
	Held   bool
}

// Health is the state of a store.
type Health struct {
	// Kind is "embedded", or "redis" and its mode.
	Kind string
	// Err is why some requests that need the store are refused, or nil.
	Err error
	// Warnings are about settings under which a promise may not hold.
	Warnings []string
}

// FormatError refuses a store that this version cannot read.
type FormatError struct {
	Store string
	Found string
	Known int
}

func (e *FormatError) Error() string {
	return fmt.Sprintf("%s has format version %q, and this Tollgate reads version %d: run the version that wrote it, or a later one",
		e.Store, e.Found, e.Known)
}

// Budget is a context under which calls to a store share one timeout, so that a
// slow store delays a request once and not once for each handler. It is never
// canceled: a write that is abandoned half way leaves more in doubt than one
// that is seen through. The zero value is ready for use, by one goroutine at a time.
type Budget struct {
	// Owner, unless empty, is whose turns the calls take.
	Owner string
	spent time.Duration
}

type budgetKey struct{}

// Deadline implements context.Context.
func (*Budget) Deadline() (time.Time, bool) { return time.Time{}, false }

// Done implements context.Context.
func (*Budget) Done() <-chan struct{} { return nil }

// Err implements context.Context.
func (*Budget) Err() error { return nil }

// Value implements context.Context.
func (b *Budget) Value(key any) any {
	if key == (budgetKey{}) {
		return b
	}
	return nil
}

// BudgetOf returns the budget of ctx, or else a whole one.
func BudgetOf(ctx context.Context) *Budget {
	if b, ok := ctx.Value(budgetKey{}).(*Budget); ok {
		return b
	}
	return new(Budget)
}

// Left returns what is left of a store's timeout.
func (b *Budget) Left(timeout time.Duration) time.Duration { return timeout - b.spent }

// Spend counts a wait for the store.
func (b *Budget) Spend(d time.Duration) { b.spent += max(d, 0) }
