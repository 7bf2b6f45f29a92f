package catalog

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// CreateSession implements auth.Sessions.
func (c *Catalog) CreateSession(ctx context.Context, s auth.StoredSession) error {
	r := Ref{sessions, auth.SessionID(s.Hash)}
	return c.update(ctx, r.Name, func(tx *txn) error {
		if err := tx.expire(r, s.ExpiresAt); err != nil {
			return err
		}
		return tx.put(r, s)
	})
}

// SessionByHash implements auth.Sessions.
func (c *Catalog) SessionByHash(ctx context.Context, h auth.Hash) (*auth.StoredSession, error) {
	return c.sessions.get(h, func(e *entry[auth.Hash, auth.StoredSession]) (err error) {
		r := Ref{sessions, auth.SessionID(h)}
		e.stamps = append(e.stamps, c.epochs.stamp(r))
		if e.value, err = read[auth.StoredSession](ctx, c, r); err == nil && e.value.Hash != h {
			return auth.ErrNotFound
		}
		return err
	})
}

// DeleteSession implements auth.Sessions.
func (c *Catalog) DeleteSession(ctx context.Context, id string) error {
	return c.update(ctx, id, func(tx *txn) error { return tx.delete(Ref{sessions, id}) })
}
