package catalog

import (
	"context"
	"errors"
	"maps"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

func customerRef(id string) Ref { return Ref{customers, id} }

// attachCustomers gives each account what is known of its Stripe customer.
func (c *Catalog) attachCustomers(ctx context.Context, accounts ...*account.Account) error {
	var linked []*account.Account
	var refs []Ref
	for _, a := range accounts {
		if a.StripeCustomer != "" {
			linked = append(linked, a)
			refs = append(refs, customerRef(a.StripeCustomer))
		}
	}
	values, err := c.backend.Read(ctx, refs...)
	for i, value := range values {
		if value != nil {
			err = errors.Join(err, decode(refs[i], value, &linked[i].Stripe))
		}
	}
	return err
}

// updateCustomer changes a customer, and creates it if it is new. It does nothing to a customer that was erased.
func (c *Catalog) updateCustomer(ctx context.Context, id string, change func(*txn, *billing.Customer) error) error {
	return c.update(ctx, id, func(tx *txn) error {
		var customer billing.Customer
		found, err := tx.get(customerRef(id), &customer)
		if err != nil {
			return err
		}
		if !found {
			if erased, err := tx.get(customerTombstone(id), new(erasure.Tombstone)); erased || err != nil {
				return err
			}
		}
		if err := change(tx, &customer); err != nil {
			return err
		}
		return tx.put(customerRef(id), customer)
	})
}

// LinkCustomer implements billing.Customers.
func (c *Catalog) LinkCustomer(ctx context.Context, accountID, customer string) (linked bool, err error) {
	err = c.update(ctx, accountID, func(tx *txn) error {
		tx.source = "stripe"
		_, err := tx.updateAccount(accountID, func(a *account.Account) error {
			linked = a.StripeCustomer == "" && a.Sale.FormerCustomer != customer
			if linked {
				a.StripeCustomer = customer
			}
			return nil
		})
		return err
	})
	return linked, err
}

// RecordSubscription implements billing.Customers.
func (c *Catalog) RecordSubscription(
	ctx context.Context, id, subscription string, news billing.SubscriptionNews,
) (outcome billing.Outcome, err error) {
	err = c.updateCustomer(ctx, id, func(tx *txn, customer *billing.Customer) error {
		was := billing.Customer{Subscriptions: maps.Clone(customer.Subscriptions), LookupKeys: customer.LookupKeys}
		outcome = customer.RecordSubscription(subscription, news)
		return tx.noteCustomerChange(id, &was, customer)
	})
	return outcome, err
}

// RecordStripeInvoice implements billing.Customers.
func (c *Catalog) RecordStripeInvoice(
	ctx context.Context, customer, id string, news billing.InvoiceNews,
) (outcome billing.Outcome, err error) {
	r := ref(stripeInvoices, customer, id)
	err = c.updateCustomer(ctx, customer, func(tx *txn, customer *billing.Customer) error {
		inv := billing.StripeInvoice{Invoice: billing.Invoice{ID: id}}
		if _, err := tx.get(r, &inv); err != nil {
			return err
		}
		outcome = inv.Merge(news)
		customer.RecordInvoice(&inv)
		return tx.put(r, inv)
	})
	return outcome, err
}

// StripeCustomer implements billing.Customers.
func (c *Catalog) StripeCustomer(ctx context.Context, id string) (billing.Customer, error) {
	customer, err := read[billing.Customer](ctx, c, customerRef(id))
	if errors.Is(err, storeerr.ErrNotFound) {
		return customer, nil
	}
	return customer, err
}

// NextDebtor implements billing.Customers.
func (c *Catalog) NextDebtor(ctx context.Context, after string) (id string, unpaid billing.Arrears, err error) {
	err = search(ctx, c, customers, after, []byte(`"unpaid":`), func(r Ref, customer *billing.Customer) error {
		id, unpaid = r.Name, customer.Unpaid
		return errEnough
	})
	return id, unpaid, err
}

// StripeInvoices implements billing.Customers.
func (c *Catalog) StripeInvoices(
	ctx context.Context, customer, cursor string, n int,
) ([]billing.Invoice, string, error) {
	return list[billing.Invoice](ctx, c, stripeInvoices, customer+"\x00", cursor, n)
}
