package catalog

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

func accountRef(id string) Ref { return Ref{accounts, id} }

// AccountByID implements auth.Lookup.
func (c *Catalog) AccountByID(ctx context.Context, id string) (*account.Account, error) {
	return c.accounts.get(id, func(e *entry[account.Account]) (err error) {
		e.stamps = append(e.stamps, c.epochs.stamp(accountRef(id)))
		e.value, err = c.accountWithGeneration(ctx, id)
		if err != nil || e.value.StripeCustomer == "" {
			return err
		}
		e.stamps = append(e.stamps, c.epochs.stamp(customerRef(e.value.StripeCustomer)))
		return c.attachCustomers(ctx, &e.value)
	})
}

// accountWithGeneration reads an account and its tombstone, in one round trip.
func (c *Catalog) accountWithGeneration(ctx context.Context, id string) (account.Account, error) {
	tombstone := TombstoneOf(id)
	acct := account.Account{ID: id, Generation: erasure.AccountGeneration{TombstoneKey: tombstone.Name}}
	values, err := c.backend.Read(ctx, tombstone, accountRef(id))
	if err != nil {
		return acct, err
	}
	acct.Generation.Tombstone, err = DecodeTombstone(tombstone.Name, values[0])
	if err != nil {
		return acct, err
	}
	if values[1] != nil {
		if err := decode(accountRef(id), values[1], &acct); err != nil {
			return acct, err
		}
	}
	if acct.Generation.Pending {
		acct.Inactive = true
	}
	return acct, nil
}

// FindAccounts implements auth.Store.
func (c *Catalog) FindAccounts(
	ctx context.Context, match func(*account.Account) bool, after string, n int,
) ([]account.Account, error) {
	var found []account.Account
	err := search(ctx, c, accounts, after, nil, func(_ Ref, a *account.Account) error {
		if !match(a) {
			return nil
		}
		found = append(found, *a)
		if len(found) == n {
			return errEnough
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return found, c.attachCustomersToPage(ctx, found)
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
	acct, err := read[account.Account](ctx, c, accountRef(id))
	if err != nil {
		return acct, err
	}
	err = c.attachCustomers(ctx, &acct)
	return acct, err
}

// Accounts implements auth.Store.
func (c *Catalog) Accounts(ctx context.Context, cursor string, n int) ([]account.Account, string, error) {
	page, next, err := list[account.Account](ctx, c, accounts, "", cursor, n)
	if err != nil {
		return nil, "", err
	}
	return page, next, c.attachCustomersToPage(ctx, page)
}

func (c *Catalog) attachCustomersToPage(ctx context.Context, page []account.Account) error {
	each := make([]*account.Account, len(page))
	for i := range page {
		each[i] = &page[i]
	}
	return c.attachCustomers(ctx, each...)
}

// UpdateAccount implements auth.Store.
func (c *Catalog) UpdateAccount(
	ctx context.Context, id string, change func(*account.Account) error,
) (account.Account, error) {
	var acct account.Account
	err := c.update(ctx, id, func(tx *txn) (err error) {
		acct, err = tx.updateAccount(id, change)
		return err
	})
	if err != nil {
		return acct, err
	}
	err = c.attachCustomers(ctx, &acct)
	return acct, err
}

// updateAccount changes an account, and creates it if it is new.
func (tx *txn) updateAccount(id string, change func(*account.Account) error) (account.Account, error) {
	account := account.Account{ID: id}
	if err := tx.failIfErasing(id); err != nil {
		return account, err
	}
	found, err := tx.get(accountRef(id), &account)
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
		account.Sale.CustomerKey = ""
		account.Sale.FormerCustomer = before.StripeCustomer
	}
	if err := tx.noteAccountChange(before, account); err != nil {
		return account, err
	}
	if !found && account.CreatedAt.IsZero() {
		account.CreatedAt = now()
	}
	return account, tx.put(accountRef(id), account)
}

// UpdateInvoice implements billing.Store.
func (c *Catalog) UpdateInvoice(
	ctx context.Context, accountID, id string, change func(*billing.Invoice) error,
) (inv billing.Invoice, err error) {
	err = c.update(ctx, accountID, func(tx *txn) error {
		inv = billing.Invoice{ID: id}
		r := ref(invoices, accountID, id)
		if _, err := tx.get(r, &inv); err != nil {
			return err
		}
		if err := change(&inv); err != nil {
			return err
		}
		recordInvoice := func(a *account.Account) error { return a.Unpaid.Record(inv) }
		if _, err := tx.updateAccount(accountID, recordInvoice); err != nil {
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
