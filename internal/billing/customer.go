package billing

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"
)

// These bound what is remembered of a customer. The oldest goes first.
const (
	maxSubscriptions = 100
	maxAccounts      = 100
)

// Customer is what Stripe has told us of one of its customers. It is kept apart
// from any account, so that events which come before the two are linked still apply.
type Customer struct {
	// Unpaid is as in a Standing.
	Unpaid        Arrears                 `json:"unpaid,omitempty"`
	Subscriptions map[string]Subscription `json:"subscriptions,omitempty"`
	// Accounts are the latest that have been linked to it. Some may no longer be.
	Accounts []string `json:"accounts,omitempty"`
}

// Link notes that an account has this customer.
func (c *Customer) Link(account string) {
	if !slices.Contains(c.Accounts, account) {
		c.Accounts = append(c.Accounts[max(0, len(c.Accounts)-maxAccounts+1):], account)
	}
}

// Subscription is the state of one, as of an event.
type Subscription struct {
	Status string `json:"status"`
	// Previous is the status that the event says it changed from, if it does.
	Previous string    `json:"previous,omitempty"`
	AsOf     time.Time `json:"as_of"`
}

// Suspended reports whether the customer has a subscription that is unpaid, or has
// canceled one and has no other that runs. c may be nil.
func (c *Customer) Suspended() bool {
	if c == nil {
		return false
	}
	var canceled, running bool
	for _, sub := range c.Subscriptions {
		switch sub.Status {
		case "unpaid":
			return true
		case "canceled":
			canceled = true
		case "active", "trialing", "past_due":
			running = true
		}
	}
	return canceled && !running
}

// RecordSubscription takes in an event, in whatever order events come.
func (c *Customer) RecordSubscription(id string, news Subscription) {
	if old, known := c.Subscriptions[id]; known && !news.supersedes(old) {
		return
	}
	if c.Subscriptions == nil {
		c.Subscriptions = make(map[string]Subscription)
	}
	c.Subscriptions[id] = news
	if len(c.Subscriptions) > maxSubscriptions {
		delete(c.Subscriptions, slices.MinFunc(slices.Collect(maps.Keys(c.Subscriptions)), func(a, b string) int {
			return c.Subscriptions[a].AsOf.Compare(c.Subscriptions[b].AsOf)
		}))
	}
}

func (s Subscription) supersedes(old Subscription) bool {
	switch {
	case old.Status == "canceled" || s.Status == "canceled":
		return old.Status != "canceled" // it is final
	case !s.AsOf.Equal(old.AsOf):
		return s.AsOf.After(old.AsOf)
	case old.Previous == s.Status:
		// Events are stamped to the second, so only this tells which came first.
		return false
	default:
		return s.Previous != "" || old.Previous == ""
	}
}

// StripeInvoice is an invoice as Stripe's events have told of it.
type StripeInvoice struct {
	Invoice
	// AsOf is the time of the latest event.
	AsOf time.Time `json:"as_of"`
	// StatedDue is zero for an invoice that is charged automatically. That one is
	// due from FailedAt, its first failed payment.
	StatedDue time.Time `json:"stated_due,omitzero"`
	FailedAt  time.Time `json:"failed_at,omitzero"`
}

// Merge takes in an event, in whatever order events come.
func (inv *StripeInvoice) Merge(news StripeInvoice) {
	if inv.FailedAt.IsZero() || !news.FailedAt.IsZero() && news.FailedAt.Before(inv.FailedAt) {
		inv.FailedAt = news.FailedAt
	}
	final := inv.Status == Paid || inv.Status == Void
	if !final && (!news.Status.Unpaid() || !news.AsOf.Before(inv.AsOf)) {
		inv.ID, inv.Status, inv.AsOf, inv.StatedDue = news.ID, news.Status, news.AsOf, news.StatedDue
	}
	inv.DueAt = cmp.Or(inv.StatedDue, inv.FailedAt)
}

// Customers keeps what Stripe tells us. Each call is safe to repeat.
type Customers interface {
	RecordStripeInvoice(ctx context.Context, customer string, news StripeInvoice) error
	RecordSubscription(ctx context.Context, customer, id string, news Subscription) error
	// StripeInvoices lists up to n of a customer's invoices, by ID, from a cursor.
	StripeInvoices(ctx context.Context, customer, cursor string, n int) (page []Invoice, next string, err error)
}
