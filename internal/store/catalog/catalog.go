package catalog

import (
	"context"
	"encoding/json"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// Catalog implements, over a Backend, the stores of the rules whose records are documents.
type Catalog struct {
	backend Backend
	epochs  *Epochs

	keys     *cache[auth.Hash, auth.Key]
	accounts *cache[string, account.Account]
	sessions *cache[auth.Hash, auth.StoredSession]
	switches *cache[Ref, abuse.Switch]
	uses     uses

	auditRetention atomic.Int64
	plans          atomic.Pointer[plan.Set]

	expiryNoted chan struct{}

	// turns queues this process's updates by shard, to spare them from
	// conflicting with each other.
	turns [shard.Count]chan struct{}
}

// New returns a catalog whose caches obey epochs.
func New(backend Backend, epochs *Epochs) *Catalog {
	c := &Catalog{
		backend:  backend,
		epochs:   epochs,
		keys:     newCache[auth.Hash, auth.Key](epochs),
		accounts: newCache[string, account.Account](epochs),
		sessions: newCache[auth.Hash, auth.StoredSession](epochs),
		switches: newCache[Ref, abuse.Switch](epochs),

		expiryNoted: make(chan struct{}, 1),
	}
	for i := range c.turns {
		c.turns[i] = make(chan struct{}, 1)
	}
	c.SetAuditRetention(audit.DefaultRetention)
	c.SetPlans(new(plan.Set))
	return c
}

// Cached lists the tables that the caches read, in groups that Revalidate takes.
var Cached = [...][]Table{{accounts, keys, keyHashes, customers, settings}, {sessions}}

// Revalidate has what is cached of a group of tables read again, because the store may have
// lost some of it without a word.
func (c *Catalog) Revalidate(group []Table) {
	if group[0] == sessions {
		c.sessions.revalidate()
		return
	}
	c.keys.revalidate()
	c.accounts.revalidate()
	c.switches.revalidate()
}

// read returns one document, or storeerr.ErrNotFound.
func read[T any](ctx context.Context, c *Catalog, r Ref) (v T, err error) {
	values, err := c.backend.Read(ctx, r)
	if err != nil {
		return v, err
	}
	if values[0] == nil {
		return v, storeerr.ErrNotFound
	}
	err = decode(r, values[0], &v)
	return v, err
}

// list returns up to n documents, and the cursor from which to go on if there are more.
func list[T any](
	ctx context.Context, c *Catalog, t Table, prefix, cursor string, n int,
) (page []T, next string, err error) {
	docs, err := c.backend.Scan(ctx, t, prefix, cursor, n+1)
	if err != nil {
		return nil, "", err
	}
	if len(docs) > n {
		docs = docs[:n]
		next = docs[n-1].Name
	}
	page = make([]T, len(docs))
	for i, doc := range docs {
		if err := decode(doc.Ref, doc.Value, &page[i]); err != nil {
			return nil, "", err
		}
	}
	return page, next, nil
}

// decode reads the value of a document into v.
func decode(r Ref, value []byte, v any) error {
	if err := json.Unmarshal(value, v); err != nil {
		return fmt.Errorf("the record %q in %s is damaged: %w", r.Name, r.Table, err)
	}
	return nil
}

// now returns the time as it is stored.
func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }
