package catalog

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
)

// CreateSignIn implements signin.Store.
func (c *Catalog) CreateSignIn(ctx context.Context, id string, r signin.Record) error {
	return c.update(ctx, id, func(tx *txn) error {
		// An earlier try may have been made after all.
		if found, err := tx.get(Ref{signIns, id}, new(signin.Record)); found || err != nil {
			return err
		}
		return tx.put(Ref{signIns, id}, r)
	})
}

// SignIn implements signin.Store.
func (c *Catalog) SignIn(ctx context.Context, id string) (signin.Record, error) {
	return read[signin.Record](ctx, c, Ref{signIns, id})
}

// UpdateSignIn implements signin.Store.
func (c *Catalog) UpdateSignIn(ctx context.Context, id string, change func(*signin.Record) error) error {
	// A stranger's guess costs only a read.
	if _, err := c.SignIn(ctx, id); err != nil {
		return err
	}
	return c.update(ctx, id, func(tx *txn) error {
		var r signin.Record
		if err := tx.mustGet(Ref{signIns, id}, &r); err != nil {
			return err
		}
		if err := change(&r); err != nil {
			return err
		}
		return tx.put(Ref{signIns, id}, r)
	})
}

// DeleteSignIn implements signin.Store.
func (c *Catalog) DeleteSignIn(ctx context.Context, id string) error {
	return c.update(ctx, id, func(tx *txn) error { return tx.delete(Ref{signIns, id}) })
}

func (c *Catalog) expireSignIns(ctx context.Context, now time.Time) error {
	return deleteWhere(ctx, c, signIns, func(r *signin.Record) bool { return r.ExpiresAt.Before(now) })
}

func (e *erasureRun) signIns(ctx context.Context) error {
	return search(ctx, e.Catalog, signIns, "", inJSON(e.id), func(r Ref, s *signin.Record) error {
		if s.Account != e.id {
			return nil
		}
		return e.delete(ctx, []Ref{r})
	})
}
