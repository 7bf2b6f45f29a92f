package catalog

import (
	"context"
	"errors"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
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
	return c.sessions.get(h, func(e *entry[auth.StoredSession]) (err error) {
		r := Ref{sessions, auth.SessionID(h)}
		e.stamps = append(e.stamps, c.epochs.stamp(r))
		e.value, err = read[auth.StoredSession](ctx, c, r)
		if err == nil && e.value.Hash != h {
			return storeerr.ErrNotFound
		}
		return err
	})
}

// SessionByID implements signin.Store.
func (c *Catalog) SessionByID(ctx context.Context, id string) (auth.StoredSession, error) {
	return read[auth.StoredSession](ctx, c, Ref{sessions, id})
}

// DeleteSession implements auth.Sessions.
func (c *Catalog) DeleteSession(ctx context.Context, id string) error {
	return c.update(ctx, id, func(tx *txn) error {
		var s auth.StoredSession
		if err := tx.mustGet(Ref{sessions, id}, &s); err != nil {
			return err
		}
		if due := audit.Due(ctx); due != nil {
			due.Account = s.Account
		}
		tx.remove(Ref{sessions, id})
		return nil
	})
}

// SessionsOf implements auth.Sessions.
func (c *Catalog) SessionsOf(ctx context.Context, account string) (found []auth.StoredSession, err error) {
	err = search(ctx, c, sessions, "", inJSON(account), func(_ Ref, s *auth.StoredSession) error {
		if s.Account == account {
			found = append(found, *s)
		}
		return nil
	})
	return found, err
}

// DeleteSessions implements auth.Sessions.
func (c *Catalog) DeleteSessions(ctx context.Context, which []auth.StoredSession) (deleted int, err error) {
	for _, s := range which {
		err := c.DeleteSession(ctx, auth.SessionID(s.Hash))
		if errors.Is(err, storeerr.ErrNotFound) {
			continue
		}
		if err != nil {
			return deleted, err
		}
		deleted++
	}
	return deleted, nil
}
