package embedded

import (
	"context"
	"errors"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var errNotErasing = errors.New("the account is not being erased")

func (v *view) tombstone(name string) (erasure.Tombstone, error) {
	return catalog.DecodeTombstone(name, v.get(bucket(catalog.Tombstones), []byte(name)))
}

// wasErased reports whether an account has been erased. It fails the batch if that cannot be told.
func (b *batch) wasErased(generation erasure.AccountGeneration) bool {
	if generation.TombstoneKey == "" {
		return false
	}
	t, err := b.tombstone(generation.TombstoneKey)
	b.fail(err)
	return generation.EndedBy(t)
}

// EraseRecords implements erasure.Store.
func (s *Store) EraseRecords(ctx context.Context, account string) error {
	name := catalog.TombstoneOf(account).Name
	erase := func(run func(*batch)) error {
		return s.writer.do(ctx, func(b *batch) error {
			t, err := b.tombstone(name)
			if err != nil {
				return err
			}
			if !t.Pending {
				return errNotErasing
			}
			run(b)
			return nil
		})
	}
	err := s.eraseOperations(account, erase)
	for more := true; err == nil && more; {
		err = erase(func(b *batch) { more = s.eraseLedger(b, account) })
	}
	if errors.Is(err, errNotErasing) {
		return nil
	}
	// Even after an error, since some records may have gone.
	recountErr := s.recount(account)
	if err != nil {
		return err
	}
	return recountErr
}

// eraseOperations deletes the open operations first, since an open operation can still become done.
func (s *Store) eraseOperations(account string, erase func(func(*batch)) error) error {
	open, err := s.openOf(account, 0)
	if err != nil {
		return err
	}
	err = erase(func(b *batch) {
		for _, id := range open {
			b.delete(openBucket, id[:])
		}
	})
	if err != nil {
		return err
	}
	done, err := s.doneOf(account)
	if err != nil {
		return err
	}
	for keys := range slices.Chunk(done, expireBatch) {
		err := erase(func(b *batch) {
			for _, key := range keys {
				b.delete(doneBucket, key)
			}
			b.onCommit(func() { s.done.remove(keys) })
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// doneOf returns the keys of an account's finished operations.
func (s *Store) doneOf(account string) ([][]byte, error) {
	keys := s.done.keysIn(shard.Of(account))
	err := s.db.snapshot(func(v *view) error {
		keys = slices.DeleteFunc(keys, func(key []byte) bool {
			r, _ := decodeRecord(v.get(doneBucket, key)) // a record that has gone has no account
			return idempotency.AccountOf(r.operation) != account
		})
		return nil
	}, doneBucket)
	return keys, err
}

// HasOperations implements idempotency.Store.
func (s *Store) HasOperations(ctx context.Context, account string) (bool, error) {
	open, err := s.CountOpen(ctx, account)
	if err != nil {
		return false, err
	}
	done, err := s.doneOf(account)
	return open+len(done) > 0, err
}

// eraseLedger deletes a part of an account's money, and reports whether there is more.
func (s *Store) eraseLedger(b *batch, account string) (more bool) {
	// Without its book, the account's holds cannot be charged. A hold that is refused
	// before the commit reads the book again, so it is dropped once more.
	drop := func() {
		s.books.mu.Lock()
		defer s.books.mu.Unlock()
		delete(s.books.of, account)
	}
	drop()
	b.onCommit(drop)
	b.books = slices.DeleteFunc(b.books, func(bk *book) bool { return bk.stored.account == account })

	b.delete(ledgerBucket, []byte(account))
	b.delete(backlogBucket, []byte(account))
	const maxDeletions = 10 * expireBatch
	deleted := 0
	for _, in := range []bucket{tallyBucket, countBucket, labelBucket, sumBucket, grantBucket, noteBucket} {
		for key := range b.under(in, account+"\x00", "") {
			if deleted == maxDeletions {
				return true
			}
			b.delete(in, key)
			deleted++
		}
	}
	return false
}
