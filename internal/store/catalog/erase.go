package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

var errFinished = errors.New("another node has finished the erasure")

func jobOf(account string) Ref { return Ref{erasures, TombstoneOf(account).Name} }

// BeginErasure implements erasure.Store.
func (c *Catalog) BeginErasure(ctx context.Context, id string, check func() error) error {
	return c.update(ctx, id, func(tx *txn) error {
		account, last := account.Account{ID: id}, erasure.Tombstone{}
		if _, err := tx.get(TombstoneOf(id), &last); err != nil || last.Pending {
			return err
		}
		_, err := tx.get(Ref{accounts, id}, &account)
		_, grantErr := tx.get(LastGrantOf(id), new(json.RawMessage))
		if err = cmp.Or(err, grantErr); err == nil {
			err = check()
		}
		if err != nil {
			return err
		}
		if account.Inactive {
			tx.assert(Ref{accounts, id})
		}
		account.Inactive = true // for a node of the first release, which reads no tombstone
		err = errors.Join(
			tx.put(Ref{accounts, id}, account),
			tx.put(TombstoneOf(id), erasure.Tombstone{At: max(now().UnixMilli(), last.At+1), Pending: true}),
			tx.put(jobOf(id), erasure.Job{Account: id, StripeCustomer: account.StripeCustomer}),
		)
		tx.remove(LastGrantOf(id))
		return err
	})
}

// Erasures implements erasure.Store. It lists none during an import, which could still bring what they are to delete.
func (c *Catalog) Erasures(ctx context.Context) (ids []string, err error) {
	jobs, _, err := list[erasure.Job](ctx, c, erasures, "", "", 100)
	if err != nil || len(jobs) == 0 {
		return nil, err
	}
	if mark, err := read[backup.Mark](ctx, c, importMark); !mark.Done && !errors.Is(err, storeerr.ErrNotFound) {
		return nil, err
	}
	for _, job := range jobs {
		ids = append(ids, job.Account)
	}
	return ids, nil
}

// erasing is one node's work on an erasure. Others may be doing the same.
type erasing struct {
	*Catalog
	// customer is the account's Stripe customer, if it has one.
	id, customer string
	tombstone    erasure.Tombstone
}

// FinishErasure implements erasure.Store.
func (c *Catalog) FinishErasure(ctx context.Context, id string) error {
	job, err := read[erasure.Job](ctx, c, jobOf(id))
	e := &erasing{Catalog: c, id: id, customer: job.StripeCustomer}
	if err == nil {
		e.tombstone, err = read[erasure.Tombstone](ctx, c, TombstoneOf(id))
	}
	if errors.Is(err, storeerr.ErrNotFound) || err == nil && !e.tombstone.Pending {
		return c.backend.Confirm(ctx, id)
	}
	for _, step := range []func(context.Context) error{e.keys, e.sessions, e.signIns, e.customers, e.payments, e.mentions, e.audit, e.account, e.finish} {
		if err == nil {
			err = step(ctx)
		}
	}
	if errors.Is(err, errFinished) {
		return nil
	}
	return err
}

// confirm is called between finding something and deleting it. If the erasure is finished, what was
// found may belong to a new account with the same ID.
func (e *erasing) confirm(ctx context.Context) error {
	now, err := read[erasure.Tombstone](ctx, e.Catalog, TombstoneOf(e.id))
	if err == nil && now != e.tombstone {
		return errFinished
	}
	return err
}

// delete deletes each group of documents in turn.
func (e *erasing) delete(ctx context.Context, groups ...[]Ref) error {
	if len(slices.Concat(groups...)) == 0 {
		return nil
	}
	err := e.confirm(ctx)
	for i := 0; i < len(groups) && err == nil; i++ {
		err = e.purge(ctx, groups[i])
	}
	return err
}

func (e *erasing) deleteOwned(ctx context.Context, t Table, owner string) error {
	return e.eachUnder(ctx, t, owner+"\x00", func(refs []Ref) error { return e.delete(ctx, refs) })
}

// keys deletes each key after its pointers, which are found only through it.
func (e *erasing) keys(ctx context.Context) error {
	return e.eachUnder(ctx, keys, e.id+"\x00", func(refs []Ref) error {
		stored, err := readAll[auth.Key](ctx, e.Catalog, refs)
		if err != nil {
			return err
		}
		var pointers []Ref
		for _, k := range stored {
			pointers = append(pointers, hashRef(&k))
		}
		for _, r := range refs {
			pointers = append(pointers, Ref{keyIDs, r.Name[len(e.id)+1:]})
		}
		return e.delete(ctx, pointers, refs)
	})
}

func (e *erasing) sessions(ctx context.Context) error {
	sessions, err := e.SessionsOf(ctx, e.id)
	if err != nil || len(sessions) == 0 {
		return err
	}
	if err := e.confirm(ctx); err != nil {
		return err
	}
	_, err = e.DeleteSessions(ctx, sessions)
	return err
}

// customers deletes each Stripe customer that the account has or has had, unless another account has it now.
func (e *erasing) customers(ctx context.Context) error {
	err := search(ctx, e.Catalog, customers, "", inJSON(e.id), func(r Ref, customer *billing.Customer) error {
		if r.Name == e.customer || !slices.Contains(customer.Accounts, e.id) {
			return nil
		}
		return e.leave(ctx, r.Name)
	})
	if err != nil || e.customer == "" {
		return err
	}
	return e.leave(ctx, e.customer)
}

// leave takes the account out of a customer. If that is deleted, its invoices go before it, since
// they are found only through it, and again after it, for any that have come in between.
func (e *erasing) leave(ctx context.Context, id string) error {
	r, shared := Ref{customers, id}, false
	err := e.update(ctx, id, func(tx *txn) error {
		var customer billing.Customer
		if found, err := tx.get(r, &customer); !found || err != nil {
			return err
		}
		customer.Accounts = slices.DeleteFunc(customer.Accounts, func(account string) bool { return account == e.id })
		others, err := e.AccountsOf(ctx, customer.Accounts)
		if err = cmp.Or(err, e.confirm(ctx)); err != nil {
			return err
		}
		if shared = slices.ContainsFunc(others, func(a account.Account) bool { return a.StripeCustomer == id }); shared {
			return tx.put(r, customer)
		}
		tx.remove(r)
		_, err = tx.get(customerTombstone(id), new(erasure.Tombstone))
		return cmp.Or(err, e.deleteOwned(ctx, stripeInvoices, id), tx.put(customerTombstone(id), erasure.Tombstone{At: e.tombstone.At}))
	})
	if err != nil || shared {
		return err
	}
	return cmp.Or(e.deleteOwned(ctx, stripeInvoices, id), e.delete(ctx, []Ref{r})) // whose name may still be listed
}

// mentions deletes what nodes have noted of the account's requests.
func (e *erasing) mentions(ctx context.Context) error {
	uses, err := e.backend.Owned(ctx, keyUses, e.id)
	if err != nil {
		return err
	}
	slots := shadowSlots()
	values, err := e.backend.Read(ctx, slots...)
	refs := refsTo(keyUses, uses)
	for i, value := range values {
		var event abuse.ShadowEvent
		if value != nil && decode(Doc{slots[i], value}, &event) == nil && event.Account == e.id {
			refs = append(refs, slots[i])
		}
	}
	if err != nil {
		return err
	}
	return cmp.Or(e.delete(ctx, refs), e.deleteOwned(ctx, refusals, e.id))
}

func (e *erasing) account(ctx context.Context) error {
	if err := e.deleteOwned(ctx, invoices, e.id); err != nil {
		return err
	}
	return e.delete(ctx, []Ref{{accounts, e.id}})
}

// finish also has every cache forget the account and its keys, which lie with its tombstone.
func (e *erasing) finish(ctx context.Context) error {
	return e.update(ctx, e.id, func(tx *txn) error {
		var stored erasure.Tombstone
		if _, err := tx.get(TombstoneOf(e.id), &stored); err != nil || stored != e.tombstone {
			return err
		}
		tx.events = append(tx.events, outbox.OfErasure(e.id))
		return cmp.Or(tx.put(TombstoneOf(e.id), erasure.Tombstone{At: stored.At, Finished: now().UnixMilli()}), tx.delete(jobOf(e.id)))
	})
}
