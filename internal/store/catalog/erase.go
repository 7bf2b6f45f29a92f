package catalog

import (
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

func erasureJobOf(account string) Ref { return Ref{erasures, TombstoneOf(account).Name} }

// BeginErasure implements erasure.Store.
func (c *Catalog) BeginErasure(ctx context.Context, id string, check func() error) error {
	return c.update(ctx, id, func(tx *txn) error {
		var last erasure.Tombstone
		if _, err := tx.get(TombstoneOf(id), &last); err != nil || last.Pending {
			return err
		}
		acct := account.Account{ID: id}
		if _, err := tx.get(accountRef(id), &acct); err != nil {
			return err
		}
		// Read before the check, so that a grant which comes after the check fails the commit.
		if _, err := tx.get(LastGrantOf(id), new(json.RawMessage)); err != nil {
			return err
		}
		if err := check(); err != nil {
			return err
		}
		if acct.Inactive {
			tx.assert(accountRef(id))
		}
		acct.Inactive = true // for a node of the first release, which reads no tombstone
		err := errors.Join(
			tx.put(accountRef(id), acct),
			tx.put(TombstoneOf(id), erasure.Tombstone{At: max(now().UnixMilli(), last.At+1), Pending: true}),
			tx.put(erasureJobOf(id), erasure.Job{Account: id, StripeCustomer: acct.StripeCustomer}),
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
	mark, err := read[backup.Mark](ctx, c, importMark)
	if err != nil && !errors.Is(err, storeerr.ErrNotFound) {
		return nil, err
	}
	isImporting := err == nil && !mark.Done
	if isImporting {
		return nil, nil
	}
	for _, job := range jobs {
		ids = append(ids, job.Account)
	}
	return ids, nil
}

// erasureRun is one node's work on an erasure. Others may be doing the same.
type erasureRun struct {
	*Catalog
	// id is the account's, and customer is its Stripe customer, if it has one.
	id, customer string
	// tombstone is as it was when this run began.
	tombstone erasure.Tombstone
}

// FinishErasure implements erasure.Store.
func (c *Catalog) FinishErasure(ctx context.Context, id string) error {
	e, err := c.startErasureRun(ctx, id)
	if errors.Is(err, storeerr.ErrNotFound) {
		// An earlier try may have finished it, and failed before that was durable.
		return c.backend.Confirm(ctx, id)
	}
	if err != nil {
		return err
	}
	steps := []func(context.Context) error{
		e.keys, e.sessions, e.signIns, e.customers, e.payments, e.creditExpiries, e.mentions, e.audit, e.account,
		e.finish,
	}
	for _, step := range steps {
		err := step(ctx)
		if errors.Is(err, errFinished) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// startErasureRun fails with storeerr.ErrNotFound unless the account is being erased.
func (c *Catalog) startErasureRun(ctx context.Context, id string) (*erasureRun, error) {
	job, err := read[erasure.Job](ctx, c, erasureJobOf(id))
	if err != nil {
		return nil, err
	}
	tombstone, err := read[erasure.Tombstone](ctx, c, TombstoneOf(id))
	if err != nil {
		return nil, err
	}
	if !tombstone.Pending {
		return nil, storeerr.ErrNotFound
	}
	return &erasureRun{Catalog: c, id: id, customer: job.StripeCustomer, tombstone: tombstone}, nil
}

// confirm is called between finding something and deleting it. If the erasure is finished, what was
// found may belong to a new account with the same ID.
func (e *erasureRun) confirm(ctx context.Context) error {
	current, err := read[erasure.Tombstone](ctx, e.Catalog, TombstoneOf(e.id))
	if err == nil && current != e.tombstone {
		return errFinished
	}
	return err
}

// delete deletes each group of documents in turn.
func (e *erasureRun) delete(ctx context.Context, groups ...[]Ref) error {
	if len(slices.Concat(groups...)) == 0 {
		return nil
	}
	if err := e.confirm(ctx); err != nil {
		return err
	}
	for _, group := range groups {
		if err := e.purge(ctx, group); err != nil {
			return err
		}
	}
	return nil
}

func (e *erasureRun) deleteOwned(ctx context.Context, t Table, owner string) error {
	return e.eachUnder(ctx, t, owner+"\x00", func(refs []Ref) error { return e.delete(ctx, refs) })
}

// keys deletes each key after its pointers, which are found only through it.
func (e *erasureRun) keys(ctx context.Context) error {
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

func (e *erasureRun) sessions(ctx context.Context) error {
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
func (e *erasureRun) customers(ctx context.Context) error {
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

// leave takes the account out of a customer, and deletes the customer unless another account has it. The
// customer's invoices go before it, since they are found only through it, and again after it, for any that
// have come in between.
func (e *erasureRun) leave(ctx context.Context, id string) error {
	r := customerRef(id)
	shared := false
	err := e.update(ctx, id, func(tx *txn) error {
		var customer billing.Customer
		if found, err := tx.get(r, &customer); !found || err != nil {
			return err
		}
		customer.Accounts = slices.DeleteFunc(customer.Accounts, func(account string) bool { return account == e.id })
		others, err := e.AccountsOf(ctx, customer.Accounts)
		if err != nil {
			return err
		}
		if err := e.confirm(ctx); err != nil {
			return err
		}
		shared = slices.ContainsFunc(others, func(a account.Account) bool { return a.StripeCustomer == id })
		if shared {
			return tx.put(r, customer)
		}
		tx.remove(r)
		if _, err := tx.get(customerTombstone(id), new(erasure.Tombstone)); err != nil {
			return err
		}
		if err := e.deleteOwned(ctx, stripeInvoices, id); err != nil {
			return err
		}
		return tx.put(customerTombstone(id), erasure.Tombstone{At: e.tombstone.At})
	})
	if err != nil || shared {
		return err
	}
	if err := e.deleteOwned(ctx, stripeInvoices, id); err != nil {
		return err
	}
	return e.delete(ctx, []Ref{r}) // whose name may still be listed
}

// mentions deletes what nodes have noted of the account's requests.
func (e *erasureRun) mentions(ctx context.Context) error {
	uses, err := e.backend.Owned(ctx, keyUses, e.id)
	if err != nil {
		return err
	}
	refs := refsTo(keyUses, uses)

	slots := shadowSlots()
	values, err := e.backend.Read(ctx, slots...)
	if err != nil {
		return err
	}
	for i, value := range values {
		var event abuse.ShadowEvent
		if value != nil && decode(slots[i], value, &event) == nil && event.Account == e.id {
			refs = append(refs, slots[i])
		}
	}
	if err := e.delete(ctx, refs); err != nil {
		return err
	}
	return e.deleteOwned(ctx, refusals, e.id)
}

func (e *erasureRun) account(ctx context.Context) error {
	if err := e.deleteOwned(ctx, invoices, e.id); err != nil {
		return err
	}
	// Its past plans go last, since they can be written for as long as it has a record.
	return e.delete(ctx, []Ref{accountRef(e.id)}, []Ref{pastPlansRef(e.id)})
}

// finish marks the tombstone finished. That also has every cache forget the account and its keys, which are
// in the tombstone's stripe.
func (e *erasureRun) finish(ctx context.Context) error {
	return e.update(ctx, e.id, func(tx *txn) error {
		var stored erasure.Tombstone
		if _, err := tx.get(TombstoneOf(e.id), &stored); err != nil || stored != e.tombstone {
			return err
		}
		tx.events = append(tx.events, outbox.OfErasure(e.id))
		finished := erasure.Tombstone{At: stored.At, Finished: now().UnixMilli()}
		if err := tx.put(TombstoneOf(e.id), finished); err != nil {
			return err
		}
		return tx.delete(erasureJobOf(e.id))
	})
}
