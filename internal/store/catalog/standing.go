package catalog

import (
	"cmp"
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// SetPlans gives the catalog the plans by which it tells that a change has moved or suspended an account.
func (c *Catalog) SetPlans(plans *plan.Set) { c.plans.Store(plans) }

// noteStanding writes the events of a change that suspends or restores an account, or puts it on another plan.
func (tx *txn) noteStanding(before, after *account.Account, source string) {
	if stopped := after.Stopped(tx.plans.NamesPrice); stopped != before.Stopped(tx.plans.NamesPrice) {
		tx.events = append(tx.events, outbox.OfSuspension(after.ID, stopped, source))
	}
	if from, to := tx.plans.Of(before), tx.plans.Of(after); from != to {
		tx.events = append(tx.events, outbox.OfPlanChange(after.ID, from.Name, to.Name, source))
	}
}

// noteAccountChange is noteStanding for a change to the account itself. It also adds the account to its
// customer's list of accounts, so that a later change to the customer can write events for the account.
func (tx *txn) noteAccountChange(before, after account.Account) error {
	if before.Suspended == after.Suspended && before.StripeCustomer == after.StripeCustomer &&
		before.Plan == after.Plan {
		return nil
	}
	for _, a := range []*account.Account{&before, &after} {
		a.Stripe = new(billing.Customer)
		if a.StripeCustomer == "" {
			continue
		}
		if _, err := tx.get(customerRef(a.StripeCustomer), a.Stripe); err != nil {
			return err
		}
	}
	tx.noteStanding(&before, &after, cmp.Or(tx.source, "admin"))
	if after.StripeCustomer != "" {
		after.Stripe.Link(after.ID)
		if err := tx.put(customerRef(after.StripeCustomer), after.Stripe); err != nil {
			return err
		}
	}
	// This write comes last, next to the account's own, so that the two commit together.
	return tx.notePastPlan(&before, &after)
}

// noteCustomerChange is noteStanding for each account that has a customer which has changed.
func (tx *txn) noteCustomerChange(id string, was, is *billing.Customer) error {
	for _, name := range is.Accounts {
		var before account.Account
		if _, err := tx.get(accountRef(name), &before); err != nil {
			return err
		}
		if before.StripeCustomer != id {
			continue
		}
		after := before
		before.Stripe = was
		after.Stripe = is
		tx.noteStanding(&before, &after, "stripe")
		if err := tx.notePastPlanByCustomer(&before, &after); err != nil {
			return err
		}
	}
	return nil
}

// NoteSpendLimit implements ledger.Notices.
func (c *Catalog) NoteSpendLimit(
	ctx context.Context, id string, generation erasure.AccountGeneration, n ledger.Notice,
) error {
	return c.update(ctx, id, func(tx *txn) error {
		var t erasure.Tombstone
		if _, err := tx.get(TombstoneOf(id), &t); err != nil || generation.EndedBy(t) {
			return err
		}
		_, err := tx.updateAccount(id, func(a *account.Account) error {
			// With no record, its cycles have been calendar months. A cycle that began today would lift the limit.
			if a.CreatedAt.IsZero() {
				a.CreatedAt, _ = ledger.Quota{}.Span(ledger.DayOf(now()))
			}
			if n.IsNews(a.Notice) {
				a.Notice = n
				tx.events = append(tx.events, outbox.OfNotice(id, n))
			}
			return nil
		})
		return err
	})
}
