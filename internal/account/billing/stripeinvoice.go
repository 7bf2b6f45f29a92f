package billing

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// InvoiceState is one of Stripe's invoices at one moment.
type InvoiceState struct {
	Status Status `json:"status"`
	// Due is zero for an invoice that is charged automatically.
	Due time.Time `json:"due,omitzero"`
}

// Key implements State.
func (s InvoiceState) Key() string { return fmt.Sprint(s.Status, " ", s.Due.Unix()) }

// rank does not make Paid final, since a payment can be detached.
func (s InvoiceState) rank() int {
	if s.Status == Void {
		return finalRank
	}
	return slices.Index([]Status{Open, Uncollectible, Paid}, s.Status)
}

// InvoiceFacts are what stays true of an invoice, whatever comes later.
type InvoiceFacts struct {
	// FailedAt is when its first payment failed, or when it was given up.
	FailedAt time.Time `json:"failed_at,omitzero"`
	// ReopenedAt is when its payment was last detached.
	ReopenedAt time.Time `json:"reopened_at,omitzero"`
	// IssuedAt is when it was finalized, or else its first event.
	IssuedAt time.Time `json:"issued_at,omitzero"`
	// Attempted says that Stripe has tried to collect it.
	Attempted    bool   `json:"attempted,omitempty"`
	Subscription string `json:"subscription,omitempty"`
}

// InvoiceNews is a change to an invoice.
type InvoiceNews struct {
	Change[InvoiceState]
	InvoiceFacts
}

// StripeInvoice is an invoice as Stripe's events describe it.
type StripeInvoice struct {
	Invoice
	InvoiceFacts
	// AsOf and StatedDue are from the latest change, as the first release reads and writes them.
	AsOf      time.Time             `json:"as_of"`
	StatedDue time.Time             `json:"stated_due,omitzero"`
	History   History[InvoiceState] `json:"history,omitempty"`
}

// Merge takes in a change, in whatever order changes come.
func (inv *StripeInvoice) Merge(news InvoiceNews) Outcome {
	if len(inv.History) == 0 && inv.Status != "" {
		inv.History = History[InvoiceState]{{At: inv.AsOf, To: InvoiceState{Status: inv.Status, Due: inv.StatedDue}}}
	}
	state, outcome := inv.History.add(news.Change)
	if news.Asked && inv.Status == Paid && state.Status.Unpaid() {
		news.ReopenedAt = news.At
	}
	if news.Asked && !inv.FailedAt.IsZero() {
		news.FailedAt = inv.FailedAt // which an answer gives only roughly
	}
	inv.InvoiceFacts = InvoiceFacts{
		FailedAt:     earliest(inv.FailedAt, news.FailedAt),
		ReopenedAt:   later(inv.ReopenedAt, news.ReopenedAt),
		IssuedAt:     earliest(inv.IssuedAt, news.IssuedAt),
		Attempted:    inv.Attempted || news.Attempted,
		Subscription: cmp.Or(inv.Subscription, news.Subscription),
	}
	inv.Status = state.Status
	inv.StatedDue = state.Due
	inv.AsOf = inv.History.asOf()
	inv.DueAt = cmp.Or(inv.StatedDue, inv.ReopenedAt, inv.FailedAt)
	return outcome
}
