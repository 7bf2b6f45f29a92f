package catalog

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// A reminder's name starts with its time, so that those which are due come first.
func creditExpiryRef(e ledger.Expiry) Ref {
	digest := sha256.Sum256([]byte(e.Account + "\x00" + e.Grant))
	return Ref{creditExpiries, fmt.Sprintf("%s %x", creditExpiryTime(e.At), digest[:16])}
}

func creditExpiryTime(t time.Time) string { return t.UTC().Format(expiryLayout + ".000") }

// NoteExpiry implements ledger.Expiries.
func (c *Catalog) NoteExpiry(ctx context.Context, e ledger.Expiry) (isNew bool, err error) {
	r := creditExpiryRef(e)
	e.NotedAt = now()
	err = c.update(ctx, r.Name, func(tx *txn) error {
		found, err := tx.get(r, new(json.RawMessage))
		isNew = !found
		if found || err != nil {
			return err
		}
		return tx.put(r, e)
	})
	select {
	case c.expiryNoted <- struct{}{}:
	default:
	}
	return isNew, err
}

// ExpiryNoted implements ledger.Expiries.
func (c *Catalog) ExpiryNoted() <-chan struct{} { return c.expiryNoted }

// EachExpiry implements ledger.Expiries.
func (c *Catalog) EachExpiry(ctx context.Context, before time.Time, each func(ledger.Expiry)) error {
	return c.eachName(ctx, creditExpiries, "", creditExpiryTime(before), func(refs []Ref) error {
		due, err := readAll[ledger.Expiry](ctx, c, refs)
		for _, e := range due {
			each(e)
		}
		return err
	})
}

// DropExpiry implements ledger.Expiries.
func (c *Catalog) DropExpiry(ctx context.Context, e ledger.Expiry) error {
	return c.backend.Purge(ctx, []Ref{creditExpiryRef(e)})
}

func (e *erasureRun) creditExpiries(ctx context.Context) error {
	var refs []Ref
	err := search(ctx, e.Catalog, creditExpiries, "", inJSON(e.id), func(r Ref, expiry *ledger.Expiry) error {
		if expiry.Account == e.id {
			refs = append(refs, r)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return e.delete(ctx, refs)
}
