// Package billing decides whether an account owes money, from its invoices and its Stripe customer.
package billing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// MaxUnpaid bounds an account's unpaid invoices, which are cached with it.
const MaxUnpaid = 1000

// ErrTooManyUnpaid is returned for an invoice past MaxUnpaid.
var ErrTooManyUnpaid = fmt.Errorf("an account can have at most %d unpaid invoices", MaxUnpaid)

// Status is the state of an invoice.
type Status string

// The states of an invoice. An uncollectible invoice is still unpaid.
const (
	Open          Status = "open"
	Paid          Status = "paid"
	Void          Status = "void"
	Uncollectible Status = "uncollectible"
)

// Unpaid reports whether an invoice in this state is owed.
func (s Status) Unpaid() bool { return s == Open || s == Uncollectible }

// Known reports whether s is one of the states.
func (s Status) Known() bool { return s.Unpaid() || s == Paid || s == Void }

// Invoice is what Tollgate knows of a bill.
type Invoice struct {
	ID     string    `json:"id"`
	Status Status    `json:"status"`
	DueAt  time.Time `json:"due_at,omitzero"`
}

// Validate reports why an operator's invoice cannot be stored.
func (inv Invoice) Validate() error {
	switch {
	case !inv.Status.Known():
		return fmt.Errorf("status must be open, paid, void or uncollectible, not %q", inv.Status)
	case inv.Status.Unpaid() && inv.DueAt.IsZero():
		return errors.New("an unpaid invoice needs due_at")
	}
	return nil
}

// Store keeps invoices.
type Store interface {
	// UpdateInvoice changes or creates an invoice, and with it the standing of
	// its account, which is created if new. change may be called more than once.
	UpdateInvoice(ctx context.Context, account, id string, change func(*Invoice) error) (Invoice, error)
	// Invoices lists up to n of an account's invoices, by ID, from a cursor.
	Invoices(ctx context.Context, account, cursor string, n int) (page []Invoice, next string, err error)
}

// Standing is all that decides whether an account is served.
type Standing struct {
	// Suspended is set by hand.
	Suspended bool    `json:"suspended,omitempty"`
	Unpaid    Arrears `json:"unpaid,omitempty"`
	// Stripe is the account's customer, or nil. It is stored in a record of its own.
	Stripe *Customer `json:"-"`
}

// Arrears are the unpaid invoices that have a due date, earliest first.
type Arrears []Invoice

// Record brings the arrears in step with an invoice.
func (a *Arrears) Record(inv Invoice) error {
	*a = slices.DeleteFunc(*a, func(old Invoice) bool { return old.ID == inv.ID })
	if !inv.Status.Unpaid() || inv.DueAt.IsZero() {
		return nil
	}
	if len(*a) >= MaxUnpaid {
		return ErrTooManyUnpaid
	}
	*a = append(*a, inv)
	slices.SortFunc(*a, func(a, b Invoice) int { return cmp.Or(a.DueAt.Compare(b.DueAt), cmp.Compare(a.ID, b.ID)) })
	return nil
}

func (a Arrears) overdueBy(grace time.Duration, now time.Time) bool {
	return len(a) > 0 && now.Sub(a[0].DueAt) > grace
}

// Debt is why an account is refused. The zero value is a suspension by hand.
type Debt struct {
	// Invoice is the oldest overdue invoice, if that is why.
	Invoice *Invoice
	// Subscription is the status of a subscription, if that is why.
	Subscription SubscriptionStatus
}

// String tells the account's callers what is wrong, and what will mend it.
func (d Debt) String() string {
	switch {
	case d.Invoice != nil:
		return fmt.Sprintf("Invoice %s was due on %s and is unpaid. Pay it to go on.",
			d.Invoice.ID, d.Invoice.DueAt.UTC().Format(time.DateOnly))
	case d.Subscription == Unpaid:
		return "This account's subscription is unpaid. Pay its open invoices to go on."
	case d.Subscription == Canceled:
		return "This account's subscription was canceled. Subscribe again to go on."
	case d.Subscription == Paused:
		return "This account's subscription is paused. Add a payment method and resume it to go on."
	default:
		return "This account is suspended. Ask the operator of this API to restore it."
	}
}

// Stopped reports whether the account is suspended, by hand or by a subscription.
func (s *Standing) Stopped(named Prices) bool { return s.Suspended || s.Stripe.Stopped(named) != "" }

// OverdueBy reports whether the account is suspended, or has an invoice that
// is more than grace past due.
func (s *Standing) OverdueBy(grace time.Duration, now time.Time, named Prices) (Debt, bool) {
	switch {
	case s.Unpaid.overdueBy(grace, now):
		return Debt{Invoice: &s.Unpaid[0]}, true
	case s.Stripe != nil && s.Stripe.Unpaid.overdueBy(grace, now):
		return Debt{Invoice: &s.Stripe.Unpaid[0]}, true
	case s.Suspended:
		return Debt{}, true
	default:
		status := s.Stripe.Stopped(named)
		return Debt{Subscription: status}, status != ""
	}
}
