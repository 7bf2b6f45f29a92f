package stripe

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

const (
	// askFor bounds how long an event's answer waits for Stripe to clear up a doubt.
	askFor = 3 * time.Second
	// maxAsks bounds how often Stripe is asked, because more events have come meanwhile.
	maxAsks = 3
)

// MirrorStore is what a Mirror needs of a store.
type MirrorStore interface {
	plan.Ledgers
	account.Lookup
	Account(ctx context.Context, id string) (account.Account, error)
	UpdateAccount(ctx context.Context, id string, change func(*account.Account) error) (account.Account, error)
	Grants(ctx context.Context, account string) ([]ledger.Grant, error)
	billing.Customers
}

// Mirror keeps the store in step with Stripe.
type Mirror struct {
	Store MirrorStore
	Plans *plan.Set
	// Client is nil if there is no API key. Then the order of events in one second is worked out from them alone.
	Client *Client
	// Warn is given what an operator must know, in one of a few fixed texts.
	Warn func(text string)
}

// Apply records what an event tells, and is safe to repeat. It fails with a *Skipped, or else with an error
// that a retry may get past.
func (m *Mirror) Apply(ctx context.Context, e *Event) error {
	_, err := handlerOf(e.Type)(m, ctx, e)
	return err
}

// mirrored is a *subscription or an *invoice.
type mirrored[T any] interface {
	*T
	owners() []string
	validate() error
	path() string
	record(ctx context.Context, store billing.Customers, customer string, o origin[*T]) (billing.Outcome, error)
}

//nolint:revive // the Mirror comes first, so that this has the type of a method expression
func applyEvent[T any, P mirrored[T]](m *Mirror, ctx context.Context, e *Event) (changed bool, err error) {
	object, err := objectOf[T](e, nil)
	if err != nil {
		return false, err
	}
	o := origin[*T]{event: e.ID[:min(len(e.ID), valid.MaxTextBytes)], kind: e.Type, at: e.Created.time()}
	if e.Data.Previous != nil {
		o.before, _ = objectOf[T](e, e.Data.Previous) // without it, the order is only less certain
	}
	return record[T, P](ctx, m, object, o)
}

// record stores an object's state, and asks Stripe if that leaves in doubt which state is its latest.
func record[T any, P mirrored[T]](ctx context.Context, m *Mirror, object P, o origin[*T]) (changed bool, err error) {
	if len(object.owners()) == 0 {
		return false, errIrrelevant
	}
	if err := object.validate(); err != nil {
		return false, unreadable(err)
	}
	var failed error
	for _, customer := range object.owners() {
		outcome, err := object.record(ctx, m.Store, customer, o)
		for asks := 0; err == nil && outcome.InDoubt && m.Client != nil && asks < maxAsks; asks++ {
			changed = changed || outcome.Changed
			outcome, err = ask[T, P](ctx, m, object.path(), customer, outcome.Version)
		}
		changed = changed || outcome.Changed
		failed = cmp.Or(failed, err)
	}
	return changed, failed
}

func ask[T any, P mirrored[T]](ctx context.Context, m *Mirror, path, customer, seen string) (billing.Outcome, error) {
	patience, cancel := context.WithTimeout(ctx, askFor)
	defer cancel()
	var object T
	at, err := m.Client.get(patience, path, nil, &object)
	if refusal, ok := errors.AsType[*Error](err); ok && !refusal.transient() {
		m.Warn("Stripe would not say in what order two changes of one second came; " +
			"see that api_key can read subscriptions and invoices, " +
			"and then run: caddy tollgate stripe sync")
		return billing.Outcome{}, nil
	}
	if err != nil || P(&object).path() != path {
		return billing.Outcome{}, err
	}
	return P(&object).record(ctx, m.Store, customer, origin[*T]{at: at, seen: seen})
}

// link gives an account a customer, unless it has a customer, or an operator has taken this customer from it.
func (m *Mirror) link(ctx context.Context, id, customer string) (linked bool, err error) {
	acct, err := m.Store.AccountByID(ctx, id)
	if err != nil || acct.StripeCustomer != "" {
		return false, err
	}
	return m.Store.LinkCustomer(ctx, id, customer)
}

// erasedSince reports whether the account with an ID has been erased since Stripe made something that names it.
func (m *Mirror) erasedSince(ctx context.Context, id string, made time.Time) (bool, error) {
	account, err := m.Store.AccountByID(ctx, id)
	return err == nil && (account.Generation.Pending || account.Generation.At/1000 > made.Unix()), err
}
