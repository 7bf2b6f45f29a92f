package ops

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

type invoiceStore interface {
	billing.Store
	StripeInvoices(ctx context.Context, customer, cursor string, n int) ([]billing.Invoice, string, error)
}

// Invoice is a bill that an operator has recorded, or that Stripe has told of.
type Invoice struct {
	ID     string     `json:"id"`
	Status string     `json:"status" schema:"enum: [open, paid, void, uncollectible]"`
	DueAt  *time.Time `json:"due_at"`
	Source string     `json:"source" schema:"enum: [admin, stripe]"`
}

func viewInvoice(inv billing.Invoice, source string) Invoice {
	return Invoice{ID: inv.ID, Status: string(inv.Status), DueAt: timeOrNull(inv.DueAt), Source: source}
}

// viewInvoices puts an account's own invoices before those of its Stripe customer.
func viewInvoices(own, inStripe []billing.Invoice) []Invoice {
	views := mapped(own, func(inv billing.Invoice) Invoice { return viewInvoice(inv, "admin") })
	for _, inv := range inStripe {
		views = append(views, viewInvoice(inv, "stripe"))
	}
	return views
}

// ListInvoicesInput is the input of ListInvoices.
type ListInvoicesInput struct {
	Account string `path:"id"`
	Paging
}

// ListInvoices lists an account's own invoices, and then those of its Stripe customer.
func (s *Service) ListInvoices(ctx context.Context, actor Actor, in ListInvoicesInput) (Page[Invoice], error) {
	const amongStripes = "\x00" // starts a position among Stripe's invoices; no ID starts so
	if err := cmp.Or(actor.requireOn(in.Account, Operator), in.validate()); err != nil {
		return Page[Invoice]{}, err
	}
	ctx = longwork.Context(ctx)
	acct, err := s.account(ctx, in.Account)
	if err != nil {
		return Page[Invoice]{}, err
	}
	var own []billing.Invoice
	position, pastOwn := strings.CutPrefix(in.position(), amongStripes)
	if !pastOwn {
		own, position, err = s.invoices.Invoices(ctx, in.Account, position, in.size())
		if err != nil || position != "" || acct.Stripe == nil {
			return newPage(viewInvoices(own, nil), position), err
		}
	}
	if len(own) == in.size() {
		return newPage(viewInvoices(own, nil), amongStripes), nil
	}
	inStripe, next, err := s.invoices.StripeInvoices(ctx, acct.StripeCustomer, position, in.size()-len(own))
	if next != "" {
		next = amongStripes + next
	}
	return newPage(viewInvoices(own, inStripe), next), err
}

// InvoiceChange is an invoice's new status. A due date that is left out stays.
type InvoiceChange struct {
	Status string `json:"status" schema:"enum: [open, paid, void, uncollectible]"`
	// Needed once, for an unpaid invoice.
	DueAt *time.Time `json:"due_at,omitempty"`
}

// PutInvoiceInput is the input of PutInvoice.
type PutInvoiceInput struct {
	Account string        `path:"id"`
	Invoice string        `path:"invoice"`
	Change  InvoiceChange `body:"json"`
}

// PutInvoice records an invoice, and creates its account if that is new.
func (s *Service) PutInvoice(ctx context.Context, actor Actor, in PutInvoiceInput) (Invoice, error) {
	due, dueErr := storedTime("due_at", in.Change.DueAt)
	inputErr := check(dueErr, valid.ID("account", in.Account), valid.ID("invoice", in.Invoice))
	if err := cmp.Or(actor.Require(Operator), inputErr); err != nil {
		return Invoice{}, err
	}
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Invoice, details: in.Change})
	inv, err := s.invoices.UpdateInvoice(ctx, in.Account, in.Invoice, func(inv *billing.Invoice) error {
		inv.Status = billing.Status(in.Change.Status)
		inv.DueAt = cmp.Or(due, inv.DueAt)
		return check(inv.Validate())
	})
	return viewInvoice(inv, "admin"), err
}
