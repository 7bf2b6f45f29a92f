package catalog

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// maxTries bounds how often an update starts over because another update got in first.
const maxTries = 30

var errContended = errors.New("the record is being changed by too many others at once")

// txn is an optimistic transaction. What it writes must not have changed since
// it was read, or must be absent if it was not read.
type txn struct {
	ctx     context.Context
	backend Backend
	plans   *plan.Set
	read    map[Ref][]byte
	writes  []Write
	// assertions are made with the writes of the last stripe, and must be of that stripe.
	assertions []Write
	events     []outbox.Draft
	// source is whom the events of a change to an account name. Empty stands for the operator.
	source string
}

// get reads a document into v, and reports whether there is one.
func (tx *txn) get(r Ref, v any) (bool, error) {
	values, err := tx.backend.Read(tx.ctx, r)
	if err != nil || values[0] == nil {
		return false, err
	}
	tx.read[r] = values[0]
	return true, decode(r, values[0], v)
}

// mustGet is get, but returns storeerr.ErrNotFound if there is no document.
func (tx *txn) mustGet(r Ref, v any) error {
	found, err := tx.get(r, v)
	if err == nil && !found {
		return storeerr.ErrNotFound
	}
	return err
}

// put writes a document, unless it is as it was read.
func (tx *txn) put(r Ref, v any) error {
	value, err := json.Marshal(v)
	if err != nil {
		return err
	}
	if !bytes.Equal(value, tx.read[r]) {
		tx.writes = append(tx.writes, Write{Ref: r, Old: tx.read[r], New: value})
	}
	return nil
}

// delete returns storeerr.ErrNotFound if there is no document.
func (tx *txn) delete(r Ref) error {
	if err := tx.mustGet(r, new(json.RawMessage)); err != nil {
		return err
	}
	tx.remove(r)
	return nil
}

// assert has the commit fail if a document that has been read, and is not written, has changed.
func (tx *txn) assert(r Ref) {
	tx.assertions = append(tx.assertions, Write{Ref: r, Old: tx.read[r], New: tx.read[r]})
}

// remove deletes a document that has been read.
func (tx *txn) remove(r Ref) { tx.writes = append(tx.writes, Write{Ref: r, Old: tx.read[r]}) }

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
		tx := &txn{ctx: ctx, backend: c.backend, plans: c.plans.Load(), read: make(map[Ref][]byte)}
		err := change(tx)
		if err != nil && !errors.Is(err, storeerr.ErrNotFound) {
			return err
		}
		if err != nil || len(tx.writes) == 0 {
			// An earlier try may have made the change, or the deletion, and failed before that was durable.
			if confirmErr := c.backend.Confirm(ctx, owner); confirmErr != nil {
				return confirmErr
			}
			return err
		}
		done, err := c.swap(ctx, tx)
		if err != nil {
			return err
		}
		if done {
			audit.Committed(ctx)
			return nil
		}
		time.Sleep(rand.N(time.Duration(try+1) * time.Millisecond))
	}
	return errContended
}

func (c *Catalog) swap(ctx context.Context, tx *txn) (bool, error) {
	writes := slices.Concat(tx.writes, tx.assertions)
	for _, doc := range AuditDocs(ctx, tx.writes[len(tx.writes)-1].Stripe()) {
		writes = append(writes, Write{Ref: doc.Ref, New: doc.Value})
	}
	done, err := c.backend.Swap(ctx, writes, tx.events)
	// Also after an error, since the write may have been made.
	for _, w := range writes {
		if w.Outdates() {
			c.epochs.Invalidate(w.Stripe())
		}
	}
	return done, err
}
