package catalog

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

// maxTries bounds how often an update starts over because another got in first.
const maxTries = 30

var errContended = errors.New("the record is being changed by too many others at once")

// Catalog implements auth.Store and billing.Store over a Backend.
type Catalog struct {
	backend Backend
	epochs  *Epochs

	keys     *cache[auth.Hash, auth.Key]
	accounts *cache[string, auth.Account]
	sessions *cache[auth.Hash, auth.StoredSession]
	switches *cache[Ref, abuse.Switch]
	uses     uses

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
		accounts: newCache[string, auth.Account](epochs),
		sessions: newCache[auth.Hash, auth.StoredSession](epochs),
		switches: newCache[Ref, abuse.Switch](epochs),
	}
	for i := range c.turns {
		c.turns[i] = make(chan struct{}, 1)
	}
	return c
}

// Cached lists the tables that the caches read, in groups that Doubt takes.
var Cached = [...][]Table{{accounts, keys, keyHashes, customers, settings}, {sessions}}

// Doubt has what is cached of a group of tables read again, because the store may have
// lost some of it without a word.
func (c *Catalog) Doubt(group []Table) {
	if group[0] == sessions {
		c.sessions.doubt()
		return
	}
	c.keys.doubt()
	c.accounts.doubt()
	c.switches.doubt()
}

// txn is an optimistic transaction. What it writes must not have changed since
// it was read, or must be absent if it was not read.
type txn struct {
	ctx     context.Context
	backend Backend
	read    map[Ref][]byte
	writes  []Write
	events  []outbox.Draft
}

// get reads a document into v, and reports whether there is one.
func (tx *txn) get(r Ref, v any) (bool, error) {
	values, err := tx.backend.Read(tx.ctx, r)
	if err != nil || values[0] == nil {
		return false, err
	}
	tx.read[r] = values[0]
	return true, decode(Doc{r, values[0]}, v)
}

func (tx *txn) put(r Ref, v any) error {
	value, err := json.Marshal(v)
	if err == nil && !bytes.Equal(value, tx.read[r]) {
		tx.writes = append(tx.writes, Write{r, tx.read[r], value})
	}
	return err
}

// delete returns auth.ErrNotFound if there is no document.
func (tx *txn) delete(r Ref) error {
	switch found, err := tx.get(r, new(json.RawMessage)); {
	case err != nil:
		return err
	case !found:
		return auth.ErrNotFound
	}
	tx.writes = append(tx.writes, Write{Ref: r, Old: tx.read[r]})
	return nil
}

// maxTurnWait bounds the wait behind this process's other updates. Past it an
// update goes ahead, which is safe, and may have to start over.
const maxTurnWait = time.Second

// update runs change and commits its writes, starting over after a conflict.
func (c *Catalog) update(ctx context.Context, owner string, change func(*txn) error) error {
	turn := c.turns[shard.Of(owner)]
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-time.After(maxTurnWait):
	}
	for try := range maxTries {
		tx := &txn{ctx: ctx, backend: c.backend, read: make(map[Ref][]byte)}
		switch err := change(tx); {
		case errors.Is(err, auth.ErrNotFound), err == nil && len(tx.writes) == 0:
			// An earlier try may have made the change, or the deletion, and failed before that was durable.
			return cmp.Or(c.backend.Confirm(ctx, owner), err)
		case err != nil:
			return err
		}
		if done, err := c.swap(ctx, tx.writes, tx.events); done || err != nil {
			return err
		}
		time.Sleep(rand.N(time.Duration(try+1) * time.Millisecond))
	}
	return errContended
}

func (c *Catalog) swap(ctx context.Context, writes []Write, events []outbox.Draft) (bool, error) {
	done, err := c.backend.Swap(ctx, writes, events)
	// Also after an error, since the write may have been made.
	for _, w := range writes {
		if w.Outdates() {
			c.epochs.Invalidate(w.Stripe())
		}
	}
	return done, err
}

// read returns one document, or auth.ErrNotFound.
func read[T any](ctx context.Context, c *Catalog, r Ref) (v T, err error) {
	values, err := c.backend.Read(ctx, r)
	if err != nil {
		return v, err
	}
	if values[0] == nil {
		return v, auth.ErrNotFound
	}
	err = decode(Doc{r, values[0]}, &v)
	return v, err
}

// list returns up to n documents, and the cursor from which to go on if there are more.
func list[T any](ctx context.Context, c *Catalog, t Table, prefix, cursor string, n int) (page []T, next string, err error) {
	docs, err := c.backend.Scan(ctx, t, prefix, cursor, n+1)
	if err != nil {
		return nil, "", err
	}
	if len(docs) > n {
		docs, next = docs[:n], docs[n-1].Name
	}
	page = make([]T, len(docs))
	for i, doc := range docs {
		if err := decode(doc, &page[i]); err != nil {
			return nil, "", err
		}
	}
	return page, next, nil
}

func decode(doc Doc, v any) error {
	if err := json.Unmarshal(doc.Value, v); err != nil {
		return fmt.Errorf("the record %q in %s is damaged: %w", doc.Name, doc.Table, err)
	}
	return nil
}

// now returns the time as it is stored.
func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }
