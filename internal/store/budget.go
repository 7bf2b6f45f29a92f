package store

import (
	"context"
	"time"
)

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
