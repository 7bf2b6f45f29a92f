package adminapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
)

// Account is an account as the API shows it.
type Account struct {
	ID             string `json:"id"`
	Name           string `json:"name"`
	Plan           string `json:"plan"`
	Active         bool   `json:"active"`
	Suspended      bool   `json:"suspended"`
	StripeCustomer string `json:"stripe_customer"`
	// StripeSuspended is set while the customer's subscription is unpaid or canceled.
	StripeSuspended bool              `json:"stripe_suspended"`
	CreatedAt       *time.Time        `json:"created_at"`
	Metadata        map[string]string `json:"metadata"`
}

func viewAccount(a auth.Account) Account {
	return Account{a.ID, a.Name, a.Plan, !a.Inactive, a.Suspended, a.StripeCustomer, a.Stripe.Suspended(), timeOrNull(a.CreatedAt), viewMetadata(a.Metadata)}
}

func viewMetadata(m auth.Metadata) map[string]string {
	if m == nil {
		return map[string]string{}
	}
	return m
}

// AccountChange is the body of a PUT or PATCH of an account.
type AccountChange struct {
	Name           *string                 `json:"name,omitempty"`
	Plan           *string                 `json:"plan,omitempty"`
	Active         *bool                   `json:"active,omitempty"`
	Suspended      *bool                   `json:"suspended,omitempty"`
	StripeCustomer *string                 `json:"stripe_customer,omitempty"`
	Metadata       Nullable[auth.Metadata] `json:"metadata,omitzero"`
}

func (api *API) applyToAccount(c AccountChange, a *auth.Account) error {
	assign(&a.Name, c.Name)
	assign(&a.Plan, c.Plan)
	assign(&a.Suspended, c.Suspended)
	assign(&a.StripeCustomer, c.StripeCustomer)
	assign(&a.Metadata, c.Metadata.given())
	if c.Active != nil {
		a.Inactive = !*c.Active
	}
	var planErr error
	if c.Plan != nil && a.Plan != "" && api.Plans[a.Plan] == nil {
		planErr = fmt.Errorf("the config declares no plan named %q", a.Plan)
	}
	return check(planErr, auth.ValidateName(a.Name), a.Metadata.Validate(), auth.ValidateID("stripe_customer", cmp.Or(a.StripeCustomer, "none")))
}

func accountID(r *http.Request) (string, error) {
	id := r.PathValue("id")
	return id, check(auth.ValidateID("account", id))
}

// configured reports whether a key in the config belongs to the account, which then
// exists without a stored record.
func (api *API) configured(account string) bool { return len(api.configKeys(account)) > 0 }

func (api *API) account(ctx context.Context, id string) (auth.Account, error) {
	account, err := api.Store.Account(ctx, id)
	if errors.Is(err, auth.ErrNotFound) && api.configured(id) {
		return auth.Account{ID: id}, nil
	}
	return account, named("account", err)
}

func (api *API) ensureAccount(ctx context.Context, id string) error {
	_, err := api.Store.UpdateAccount(ctx, id, func(*auth.Account) error { return nil })
	return err
}

func (api *API) listAccounts(r *http.Request) (Page[Account], error) {
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[Account]{}, err
	}
	accounts, next, err := api.Store.Accounts(r.Context(), cursor, n)
	return newPage(accounts, next, viewAccount), err
}

func (api *API) getAccount(r *http.Request) (Account, error) {
	id, err := accountID(r)
	if err != nil {
		return Account{}, err
	}
	account, err := api.account(r.Context(), id)
	return viewAccount(account), err
}

func (api *API) putAccount(r *http.Request) (Account, error) {
	return api.changeAccount(r, func(a *auth.Account) error {
		a.Name, a.Plan, a.Inactive, a.Suspended, a.StripeCustomer, a.Metadata = "", "", false, false, "", nil
		return nil
	})
}

func (api *API) patchAccount(r *http.Request) (Account, error) {
	return api.changeAccount(r, func(a *auth.Account) error {
		if a.CreatedAt.IsZero() && !api.configured(a.ID) {
			return notFound("account")
		}
		return nil
	})
}

// changeAccount applies a request's body to an account, after first has run on it.
func (api *API) changeAccount(r *http.Request, first func(*auth.Account) error) (Account, error) {
	id, err := accountID(r)
	if err != nil {
		return Account{}, err
	}
	change, err := decode[AccountChange](r)
	if err != nil {
		return Account{}, err
	}
	account, err := api.Store.UpdateAccount(r.Context(), id, func(a *auth.Account) error {
		if err := first(a); err != nil {
			return err
		}
		return api.applyToAccount(change, a)
	})
	return viewAccount(account), err
}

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
		own, cursor = newPage(invoices, "", viewInvoice).Items, ""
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
	if err := check(err, auth.ValidateID("account", account), auth.ValidateID("invoice", id)); err != nil {
		return Invoice{}, err
	}
	inv, err := api.Store.UpdateInvoice(r.Context(), account, id, func(inv *billing.Invoice) error {
		inv.Status = billing.Status(change.Status)
		if !due.IsZero() {
			inv.DueAt = due
		}
		return check(inv.Validate())
	})
	return viewInvoice(inv), err
}
