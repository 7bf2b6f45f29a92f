package catalog

import (
	"cmp"
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// AccountByID implements auth.Lookup.
func (c *Catalog) AccountByID(ctx context.Context, id string) (*account.Account, error) {
	return c.accounts.get(id, func(e *entry[string, account.Account]) (err error) {
		e.stamps = append(e.stamps, c.epochs.stamp(Ref{accounts, id}))
		if e.value, err = c.livingAccount(ctx, id); err != nil || e.value.StripeCustomer == "" {
			return err
		}
		e.stamps = append(e.stamps, c.epochs.stamp(Ref{customers, e.value.StripeCustomer}))
		return c.link(ctx, &e.value)
	})
}

// livingAccount reads an account with its Generation, in one round trip.
func (c *Catalog) livingAccount(ctx context.Context, id string) (account.Account, error) {
	tombstone := TombstoneOf(id)
	account := account.Account{ID: id, Generation: erasure.AccountGeneration{TombstoneKey: tombstone.Name}}
	values, err := c.backend.Read(ctx, tombstone, Ref{accounts, id})
	if err == nil {
		account.Generation.Tombstone, err = DecodeTombstone(tombstone.Name, values[0])
	}
	if err == nil && values[1] != nil {
		err = decode(Doc{Ref{accounts, id}, values[1]}, &account)
	}
	account.Inactive = account.Inactive || account.Generation.Pending
	return account, err
}

// FindAccounts implements auth.Store.
func (c *Catalog) FindAccounts(ctx context.Context, match func(*account.Account) bool, after string, n int) (found []account.Account, err error) {
	err = search(ctx, c, accounts, after, nil, func(_ Ref, a *account.Account) error {
		if !match(a) {
			return nil
		}
		if found = append(found, *a); len(found) == n {
			return errEnough
		}
		return nil
	})
	return found, cmp.Or(err, c.linkAll(ctx, found))
}

// CountPlans implements auth.Store.
func (c *Catalog) CountPlans(ctx context.Context) (map[string]int, error) {
	counts := make(map[string]int)
	return counts, search(ctx, c, accounts, "", []byte(`"plan":`), func(_ Ref, a *struct{ Plan string }) error {
		if a.Plan != "" {
			counts[a.Plan]++
		}
		return nil
	})
}

// Account implements auth.Store.
func (c *Catalog) Account(ctx context.Context, id string) (account.Account, error) {
	account, err := read[account.Account](ctx, c, Ref{accounts, id})
	if err == nil {
		err = c.link(ctx, &account)
	}
	return account, err
}

// Accounts implements auth.Store.
func (c *Catalog) Accounts(ctx context.Context, cursor string, n int) ([]account.Account, string, error) {
	page, next, err := list[account.Account](ctx, c, accounts, "", cursor, n)
	if err != nil {
		return nil, "", err
	}
	return page, next, c.linkAll(ctx, page)
}

func (c *Catalog) linkAll(ctx context.Context, page []account.Account) error {
	each := make([]*account.Account, len(page))
	for i := range page {
		each[i] = &page[i]
	}
	return c.link(ctx, each...)
}

// UpdateAccount implements auth.Store.
func (c *Catalog) UpdateAccount(ctx context.Context, id string, change func(*account.Account) error) (account account.Account, err error) {
	err = c.update(ctx, id, func(tx *txn) (err error) {
		account, err = tx.updateAccount(id, change)
		return err
	})
	if err == nil {
		err = c.link(ctx, &account)
	}
	return account, err
}

// updateAccount changes an account, and creates it if it is new.
func (tx *txn) updateAccount(id string, change func(*account.Account) error) (account.Account, error) {
	account := account.Account{ID: id}
	if err := tx.unlessErasing(id); err != nil {
		return account, err
	}
	found, err := tx.get(Ref{accounts, id}, &account)
	if err != nil {
		return account, err
	}
	before := account
	if err := change(&account); err != nil {
		return account, err
	}
	if account.Inactive && !before.Inactive {
		account.Deactivations++
	}
	if account.StripeCustomer != before.StripeCustomer {
		account.Sale.CustomerKey, account.Sale.FormerCustomer = "", before.StripeCustomer
	}
	if err := tx.noteAccountChange(before, account); err != nil {
		return account, err
	}
	if !found && account.CreatedAt.IsZero() {
		account.CreatedAt = now()
	}
	return account, tx.put(Ref{accounts, id}, account)
}

// UpdateInvoice implements billing.Store.
func (c *Catalog) UpdateInvoice(ctx context.Context, accountID, id string, change func(*billing.Invoice) error) (inv billing.Invoice, err error) {
	err = c.update(ctx, accountID, func(tx *txn) error {
		inv = billing.Invoice{ID: id}
		r := ref(invoices, accountID, id)
		if _, err := tx.get(r, &inv); err != nil {
			return err
		}
		if err := change(&inv); err != nil {
			return err
		}
		if _, err := tx.updateAccount(accountID, func(a *account.Account) error { return a.Unpaid.Record(inv) }); err != nil {
			return err
		}
		return tx.put(r, inv)
	})
	return inv, err
}

// Invoices implements billing.Store.
func (c *Catalog) Invoices(ctx context.Context, account, cursor string, n int) ([]billing.Invoice, string, error) {
	return list[billing.Invoice](ctx, c, invoices, account+"\x00", cursor, n)
}
