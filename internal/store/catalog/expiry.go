package catalog

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
)

const (
	maintainEvery = 30 * time.Second
	expireBatch   = 500

	expiryLayout = "20060102150405"
)

// Maintain saves key uses and deletes what has expired, until ctx ends.
func (c *Catalog) Maintain(ctx context.Context) {
	background.Every(ctx, maintainEvery, func() {
		c.SaveKeyUses(ctx)
		c.DeleteExpired(ctx, time.Now())
	})
}

// expire has a document deleted some time after at. Its name must never be used again.
func (tx *txn) expire(r Ref, at time.Time) error {
	return tx.put(expiryRef(r, at), r)
}

func expiryRef(r Ref, at time.Time) Ref {
	return Ref{expiries, at.UTC().Format(expiryLayout) + " " + r.Name}
}

// DeleteExpired deletes the documents that had expired by a time. After a failure,
// or a race with another node, it leaves the rest to its next run.
func (c *Catalog) DeleteExpired(ctx context.Context, now time.Time) {
	for ctx.Err() == nil {
		notes, err := c.backend.Scan(ctx, expiries, "", "", expireBatch)
		var refs []Ref
		for _, note := range notes {
			var r Ref
			if note.Name < now.UTC().Format(expiryLayout) && decode(note, &r) == nil && r.Table == sessions {
				refs = append(refs, r, note.Ref)
			}
		}
		if err != nil || len(refs) == 0 {
			return
		}
		values, err := c.backend.Read(ctx, refs...)
		var writes []Write
		for i, value := range values {
			if value != nil {
				writes = append(writes, Write{Ref: refs[i], Old: value})
			}
		}
		if err != nil {
			return
		}
		if done, _ := c.swap(ctx, writes, nil); !done {
			return
		}
	}
}
