package catalog

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// TombstoneOf locates an account's tombstone, which is in the account's stripe.
func TombstoneOf(account string) Ref {
	return placed(tombstones, erasure.Digest(account)[:24], shard.StripeOf(account))
}

// LastGrantOf locates what a store overwrites with each grant. An erasure commits only if that has not
// changed since it found the account to have no credits.
func LastGrantOf(account string) Ref { return Ref{lastGrants, TombstoneOf(account).Name} }

// customerTombstone keeps Stripe's later events from bringing a customer back.
func customerTombstone(id string) Ref {
	return placed(tombstones, "stripe-"+erasure.Digest(id)[:24], shard.StripeOf(id))
}

// DecodeTombstone returns the zero Tombstone for a nil value.
func DecodeTombstone(name string, value []byte) (t erasure.Tombstone, err error) {
	if value != nil {
		err = decode(Ref{tombstones, name}, value, &t)
	}
	return t, err
}

// failIfErasing fails while an account is being erased, and has the commit fail if that begins meanwhile.
func (tx *txn) failIfErasing(account string) error {
	var t erasure.Tombstone
	r := TombstoneOf(account)
	if _, err := tx.get(r, &t); err != nil {
		return err
	}
	if now := (erasure.AccountGeneration{TombstoneKey: r.Name, Tombstone: t}); now.Forbids(tx.ctx) {
		return erasure.ErrPending
	}
	tx.assert(r)
	return nil
}

// mention is a document that a node writes in the background, of what an account did at a time.
type mention struct {
	Doc
	// account may be empty.
	account string
	at      time.Time
}

// writeUnlessErased writes the mentions whose accounts have not been erased since. It looks again
// afterwards, since an erasure that began in between may have come too early to find them.
func (c *Catalog) writeUnlessErased(
	ctx context.Context, all []mention, write func(context.Context, []Doc) error,
) error {
	kept, _, err := c.splitByErasure(ctx, all)
	if err != nil || len(kept) == 0 {
		return err
	}
	docs := make([]Doc, len(kept))
	for i, m := range kept {
		docs[i] = m.Doc
	}
	if err := write(ctx, docs); err != nil {
		return err
	}
	_, erased, err := c.splitByErasure(ctx, kept)
	if err != nil {
		return err
	}
	return c.purge(ctx, erased)
}

// splitByErasure returns the mentions that are to be kept, and where the mentions of erased accounts are.
func (c *Catalog) splitByErasure(ctx context.Context, all []mention) (kept []mention, erased []Ref, err error) {
	for _, m := range all {
		if m.account != "" {
			account, err := c.AccountByID(ctx, m.account)
			if err != nil {
				return nil, nil, err
			}
			if account.Generation.Covers(m.at) {
				erased = append(erased, m.Ref)
				continue
			}
		}
		kept = append(kept, m)
	}
	return kept, erased, nil
}

func (c *Catalog) expireTombstones(ctx context.Context, now time.Time) error {
	return deleteWhere(ctx, c, tombstones, func(t *erasure.Tombstone) bool {
		return !t.Pending && t.At <= now.Add(-erasure.KeepTombstoneFor).UnixMilli()
	})
}
