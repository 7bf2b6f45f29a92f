package catalog

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

const (
	maintainEvery = 30 * time.Second
	// Entries of the audit and tombstones expire at every so many rounds.
	expireRecordsEvery = 120
	expireBatch        = 500

	expiryLayout = "20060102150405"
)

// Maintain saves key uses and deletes what has expired, until ctx ends.
func (c *Catalog) Maintain(ctx context.Context) {
	round := 0
	background.Every(ctx, maintainEvery, func() {
		c.SaveKeyUses(ctx)
		c.DeleteExpired(longwork.Context(ctx), time.Now())
		if round%expireRecordsEvery == 0 {
			_ = c.ExpireRecords(longwork.Context(ctx), time.Now()) // what fails is left to its next run
		}
		round++
	})
}

// ExpireRecords deletes the entries of the audit, the tombstones, the payments and the
// sign-ins that had been kept long enough by a time.
func (c *Catalog) ExpireRecords(ctx context.Context, now time.Time) error {
	return errors.Join(
		c.expireAudit(ctx, now),
		c.expireTombstones(ctx, now),
		c.expirePayments(ctx, now),
		c.expireSignIns(ctx, now),
	)
}

// purge is the backend's Purge, for any number of documents.
func (c *Catalog) purge(ctx context.Context, refs []Ref) error {
	for batch := range slices.Chunk(refs, expireBatch) {
		if err := c.backend.Purge(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// expire has a session deleted some time after at. Its name must never be used again.
func (tx *txn) expire(r Ref, at time.Time) error {
	return tx.put(expiryRef(r, at), r)
}

func expiryRef(r Ref, at time.Time) Ref {
	return Ref{expiries, at.UTC().Format(expiryLayout) + " " + r.Name}
}

// DeleteExpired deletes the sessions that had expired by a time. After a failure it leaves
// the rest to its next run: a note goes only after its session has.
func (c *Catalog) DeleteExpired(ctx context.Context, now time.Time) {
	for ctx.Err() == nil {
		names, err := c.backend.Names(ctx, expiries, "", now.UTC().Format(expiryLayout), expireBatch)
		if err != nil || len(names) == 0 {
			return
		}
		var expired, notes []Ref
		for _, name := range names {
			_, session, _ := strings.Cut(name, " ")
			expired = append(expired, Ref{sessions, session})
			notes = append(notes, Ref{expiries, name})
		}
		if err := c.backend.Purge(ctx, expired); err != nil {
			return
		}
		if err := c.backend.Purge(ctx, notes); err != nil {
			return
		}
		for _, r := range expired {
			c.epochs.Invalidate(r.Stripe())
		}
	}
}

// deleteWhere deletes each of a table's documents that has expired, unless it changes meanwhile so that it has not.
func deleteWhere[T any](ctx context.Context, c *Catalog, t Table, expired func(*T) bool) error {
	return search(ctx, c, t, "", nil, func(r Ref, v *T) error {
		if !expired(v) {
			return nil
		}
		return c.update(ctx, r.Name, func(tx *txn) error {
			var stored T
			if found, err := tx.get(r, &stored); !found || err != nil || !expired(&stored) {
				return err
			}
			tx.remove(r)
			return nil
		})
	})
}
