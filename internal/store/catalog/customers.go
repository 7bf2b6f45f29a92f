package catalog

import (
	"context"
	"errors"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/erasure"
)

// link gives each account what is known of its Stripe customer.
func (c *Catalog) link(ctx context.Context, accounts ...*auth.Account) error {
	var linked []*auth.Account
	var refs []Ref
	for _, a := range accounts {
		if a.StripeCustomer != "" {
			linked, refs = append(linked, a), append(refs, Ref{customers, a.StripeCustomer})
		}
	}
	values, err := c.backend.Read(ctx, refs...)
	for i, value := range values {
		if value != nil {
			err = errors.Join(err, decode(Doc{refs[i], value}, &linked[i].Stripe))
		}
	}
	return err
}

func (c *Catalog) updateCustomer(ctx context.Context, id string, change func(*txn, *billing.Customer) error) error {
	return c.update(ctx, id, func(tx *txn) error {
		var customer billing.Customer
		found, err := tx.get(Ref{customers, id}, &customer)
		if err != nil {
			return err
		}
		if !found {
			if erased, err := tx.get(customerTombstone(id), new(erasure.Tombstone)); erased || err != nil {
				return err
			}
		}
		suspended := customer.Suspended()
		if err := change(tx, &customer); err != nil {
			return err
		}
		if customer.Suspended() != suspended {
			if err := tx.noteCustomerSuspension(id, &customer); err != nil {
				return err
			}
		}
		return tx.put(Ref{customers, id}, customer)
	})
}

// RecordSubscription implements billing.Customers.
func (c *Catalog) RecordSubscription(ctx context.Context, customer, id string, news billing.Subscription) error {
	return c.updateCustomer(ctx, customer, func(_ *txn, customer *billing.Customer) error {
		customer.RecordSubscription(id, news)
		return nil
	})
}

// RecordStripeInvoice implements billing.Customers.
func (c *Catalog) RecordStripeInvoice(ctx context.Context, customer string, news billing.StripeInvoice) error {
	r := ref(stripeInvoices, customer, news.ID)
	return c.updateCustomer(ctx, customer, func(tx *txn, customer *billing.Customer) error {
		var inv billing.StripeInvoice
		if _, err := tx.get(r, &inv); err != nil {
			return err
		}
		inv.Merge(news)
		// With that many unpaid already, one more changes nothing, and Stripe must get its 2xx.
		if err := customer.Unpaid.Record(inv.Invoice); !errors.Is(err, billing.ErrTooManyUnpaid) && err != nil {
			return err
		}
		return tx.put(r, inv)
	})
}

// StripeInvoices implements billing.Customers.
func (c *Catalog) StripeInvoices(ctx context.Context, customer, cursor string, n int) ([]billing.Invoice, string, error) {
	return list[billing.Invoice](ctx, c, stripeInvoices, customer+"\x00", cursor, n)
}
