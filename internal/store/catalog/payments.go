package catalog

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
)

// UpdatePayment implements billing.Customers.
func (c *Catalog) UpdatePayment(
	ctx context.Context, id string, change func(*billing.Payment),
) (p billing.Payment, err error) {
	err = c.update(ctx, id, func(tx *txn) error {
		p = billing.Payment{}
		if _, err := tx.get(Ref{payments, id}, &p); err != nil {
			return err
		}
		change(&p)
		return tx.put(Ref{payments, id}, p)
	})
	return p, err
}

// expirePayments deletes the payments that have bought no credits, or whose account has been erased.
func (c *Catalog) expirePayments(ctx context.Context, now time.Time) error {
	expired := func(p *billing.Payment) bool { return p.Account == "" && now.Sub(p.AsOf) > billing.KeepUnclaimedFor }
	return deleteWhere(ctx, c, payments, expired)
}

// payments leaves, of each of the account's payments, only a note that it must not grant again.
func (e *erasureRun) payments(ctx context.Context) error {
	return search(ctx, e.Catalog, payments, "", inJSON(e.id), func(r Ref, p *billing.Payment) error {
		if p.Account != e.id {
			return nil
		}
		if err := e.confirm(ctx); err != nil {
			return err
		}
		_, err := e.UpdatePayment(ctx, r.Name, func(p *billing.Payment) {
			*p = billing.Payment{Erased: true, AsOf: now()}
		})
		return err
	})
}
