package catalog

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// A key is in the stripe of its account, so that both change together. It is found through
// pointers, which are written first: a pointer that points at nothing is harmless.

func keyRef(k *auth.Key) Ref  { return ref(keys, k.Account, k.ID) }
func hashRef(k *auth.Key) Ref { return Ref{keyHashes, k.Hash.String()} }
func idRef(k *auth.Key) Ref   { return Ref{keyIDs, k.ID} }

// followPointer returns where a pointer says that a key is.
func (c *Catalog) followPointer(ctx context.Context, pointer Ref) (Ref, error) {
	name, err := read[string](ctx, c, pointer)
	return Ref{keys, name}, err
}

// KeyByHash implements auth.Lookup.
func (c *Catalog) KeyByHash(ctx context.Context, h auth.Hash) (*auth.Key, error) {
	return c.keys.get(h, func(e *entry[auth.Key]) error {
		r, err := c.followPointer(ctx, Ref{keyHashes, h.String()})
		if err != nil {
			return err
		}
		e.stamps = append(e.stamps, c.epochs.stamp(r))
		e.value, err = read[auth.Key](ctx, c, r)
		if err == nil && e.value.Hash != h {
			return storeerr.ErrNotFound
		}
		return err
	})
}

// Key implements auth.Store.
func (c *Catalog) Key(ctx context.Context, id string) (auth.Key, error) {
	r, err := c.followPointer(ctx, Ref{keyIDs, id})
	if err != nil {
		return auth.Key{}, err
	}
	return read[auth.Key](ctx, c, r)
}

// Keys implements auth.Store.
func (c *Catalog) Keys(ctx context.Context, account, cursor string, n int) ([]auth.Key, string, error) {
	var prefix string
	if account != "" {
		prefix = account + "\x00"
	}
	return list[auth.Key](ctx, c, keys, prefix, cursor, n)
}

// CreateKey implements auth.Store.
func (c *Catalog) CreateKey(ctx context.Context, k auth.Key) error {
	return c.update(ctx, k.Account, func(tx *txn) error {
		// An earlier try may have been made after all, and then changed by another.
		if found, err := tx.get(keyRef(&k), new(auth.Key)); found || err != nil {
			return err
		}
		if err := tx.addKey(&k); err != nil {
			return err
		}
		_, err := tx.updateAccount(k.Account, func(*account.Account) error { return nil })
		return err
	})
}

func (tx *txn) addKey(k *auth.Key) error {
	r := keyRef(k)
	tx.events = append(tx.events, outbox.OfKey(outbox.KeyCreated, k))
	if err := tx.put(hashRef(k), r.Name); err != nil {
		return err
	}
	if err := tx.put(idRef(k), r.Name); err != nil {
		return err
	}
	return tx.put(r, k)
}

// UpdateKey implements auth.Store.
func (c *Catalog) UpdateKey(ctx context.Context, id string, change func(*auth.Key) error) (auth.Key, error) {
	return c.updateKey(ctx, id, func(_ *txn, k *auth.Key) error { return change(k) })
}

// RotateKey implements auth.Store.
func (c *Catalog) RotateKey(
	ctx context.Context, id string, r auth.Rotation,
) (successor auth.Key, secret string, err error) {
	_, err = c.updateKey(ctx, id, func(tx *txn, k *auth.Key) (err error) {
		successor, secret, err = k.Rotate(r, now())
		if err != nil {
			return err
		}
		if due := audit.Due(ctx); due != nil {
			due.Made = successor.ID
		}
		return tx.addKey(&successor)
	})
	return successor, secret, err
}

func (c *Catalog) updateKey(
	ctx context.Context, id string, change func(*txn, *auth.Key) error,
) (k auth.Key, err error) {
	r, err := c.followPointer(ctx, Ref{keyIDs, id})
	if err != nil {
		return k, err
	}
	err = c.update(ctx, r.Owner(), func(tx *txn) error {
		k = auth.Key{}
		if err := tx.mustGet(r, &k); err != nil {
			return err
		}
		if err := tx.failIfErasing(k.Account); err != nil {
			return err
		}
		if due := audit.Due(ctx); due != nil {
			due.Account = k.Account
		}
		wasRevoked := k.Revoked()
		if err := change(tx, &k); err != nil {
			return err
		}
		if k.Revoked() && !wasRevoked {
			tx.events = append(tx.events, outbox.OfKey(outbox.KeyRevoked, &k))
		}
		return tx.put(r, k)
	})
	return k, err
}
