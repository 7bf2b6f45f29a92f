package api

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Invoice is an invoice as the API shows it.
type Invoice struct {
	ID     string     `json:"id"`
	Status string     `json:"status"`
	DueAt  *time.Time `json:"due_at"`
	// Source is admin or stripe.
	Source string `json:"source"`
}

func viewInvoice(inv billing.Invoice) Invoice {
	return Invoice{inv.ID, string(inv.Status), timeOrNull(inv.DueAt), "admin"}
}

func viewStripeInvoice(inv billing.Invoice) Invoice {
	view := viewInvoice(inv)
	view.Source = "stripe"
	return view
}

// InvoiceChange is the body of a PUT of an invoice. A due date that is left out stays.
type InvoiceChange struct {
	Status string     `json:"status"`
	DueAt  *time.Time `json:"due_at,omitempty"`
}

func (api *API) listInvoices(r *http.Request) (Page[Invoice], error) {
	id, err := accountID(r)
	if err != nil {
		return Page[Invoice]{}, err
	}
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[Invoice]{}, err
	}
	account, err := api.account(r.Context(), id)
	if err != nil {
		return Page[Invoice]{}, err
	}
	// The account's own come first. A cursor among Stripe's starts with a NUL.
	own := []Invoice{}
	cursor, inStripe := strings.CutPrefix(cursor, "\x00")
	if !inStripe {
		invoices, next, err := api.Store.Invoices(r.Context(), id, cursor, n)
		if next == "" && len(invoices) == n && account.Stripe != nil {
			next = "\x00"
		}
		if err != nil || next != "" || account.Stripe == nil {
			return newPage(invoices, next, viewInvoice), err
		}
		own, cursor = mapped(invoices, viewInvoice), ""
	}
	invoices, next, err := api.Store.StripeInvoices(r.Context(), account.StripeCustomer, cursor, n-len(own))
	if next != "" {
		next = "\x00" + next
	}
	page := newPage(invoices, next, viewStripeInvoice)
	page.Items = slices.Insert(page.Items, 0, own...)
	return page, err
}

func (api *API) putInvoice(r *http.Request) (Invoice, error) {
	account, id := r.PathValue("id"), r.PathValue("invoice")
	change, err := decode[InvoiceChange](r)
	if err != nil {
		return Invoice{}, err
	}
	due, err := storedTime("due_at", change.DueAt)
	if err := check(err, valid.ID("account", account), valid.ID("invoice", id)); err != nil {
		return Invoice{}, err
	}
	inv, err := api.Store.UpdateInvoice(api.audited(r, account, id, change), account, id, func(inv *billing.Invoice) error {
		inv.Status = billing.Status(change.Status)
		if !due.IsZero() {
			inv.DueAt = due
		}
		return check(inv.Validate())
	})
	return viewInvoice(inv), err
}
