package embedded

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/backup"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

// Export implements backup.Store, from one snapshot of the file.
func (s *Store) Export(_ context.Context, emit func(backup.Item) error) error {
	return s.db.View(func(tx *bolt.Tx) error {
		for _, part := range []func(*bolt.Tx, func(backup.Item) error) error{exportDocuments, exportLedgers, exportOperations, exportEvents} {
			if err := part(tx, emit); err != nil {
				return err
			}
		}
		return nil
	})
}

func exportDocuments(tx *bolt.Tx, emit func(backup.Item) error) error {
	for _, table := range backup.Tables {
		err := tx.Bucket([]byte(table)).ForEach(func(name, value []byte) error {
			return catalog.Doc{Ref: catalog.Ref{Table: catalog.Table(table), Name: string(name)}, Value: value}.Export(emit)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func exportLedgers(tx *bolt.Tx, emit func(backup.Item) error) error {
	// An account with no credits has tallies, and nothing in ledgerBucket.
	accounts := make(map[string]bool)
	for _, bucket := range [][]byte{ledgerBucket, tallyBucket, grantBucket} {
		for key := range keysUnder(tx.Bucket(bucket), "") {
			account, _, _ := bytes.Cut(key, []byte{0})
			accounts[string(account)] = true
		}
	}
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		ledger, err := readLedger(tx, account)
		if err == nil && !ledger.Empty() {
			err = emit(backup.Item{Ledger: ledger})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readLedger(tx *bolt.Tx, account string) (*backup.Ledger, error) {
	b, prefix := batch{tx: tx}, account+"\x00"
	var stored billing.Ledger
	b.load(ledgerBucket, []byte(account), &stored)
	ledger := backup.NewLedger(account, stored.Balance)
	for key := range keysUnder(tx.Bucket(tallyBucket), prefix) {
		var tally billing.Tally
		b.load(tallyBucket, key, &tally)
		ledger.NoteTally(billing.Period(binary.BigEndian.Uint32(key[len(prefix):])), tally)
	}
	for key := range keysUnder(tx.Bucket(grantBucket), prefix) {
		var amount int64
		b.load(grantBucket, key, &amount)
		ledger.NoteGrant(string(key[len(prefix):]), amount)
	}
	return ledger, b.err
}

func exportOperations(tx *bolt.Tx, emit func(backup.Item) error) error {
	now := time.Now().UnixMilli()
	each := func(key, value []byte) error {
		r, err := decodeRecord(value)
		if err != nil || r.expires <= now {
			return err
		}
		return emit(backup.Item{Operation: &backup.Operation{
			ID: idempotency.ID(key[len(key)-len(idempotency.ID{}):]), Token: r.token[:], ExpiresAt: time.UnixMilli(r.expires).UTC(),
			Request: r.operation, Response: r.response, Untold: r.state != idempotency.Done && r.leaseEnds != 0,
		}})
	}
	if err := tx.Bucket(openBucket).ForEach(each); err != nil {
		return err
	}
	return tx.Bucket(doneBucket).ForEach(each)
}

func exportEvents(tx *bolt.Tx, emit func(backup.Item) error) error {
	queues := tx.Bucket(eventBucket)
	return queues.ForEachBucket(func(name []byte) error {
		sink, lane, _ := strings.Cut(string(name), ":")
		return queues.Bucket(name).ForEach(func(position, value []byte) error {
			entry, err := outbox.Item{Position: string(position), Value: value}.Entry()
			if err != nil {
				return err
			}
			return emit(backup.Item{Event: &backup.Event{Sink: sink, Lane: outbox.Lane(lane), Entry: entry}})
		})
	})
}

// restore runs add for each item in one commit, if the store has room.
func restore[T any](ctx context.Context, s *Store, items []T, add func(*batch, T)) error {
	return s.writer.do(ctx, func(b *batch) error {
		if err := b.admit(); err != nil {
			return err
		}
		for _, item := range items {
			add(b, item)
		}
		return nil
	})
}

// RestoreLedgers implements backup.Store.
func (s *Store) RestoreLedgers(ctx context.Context, receipt string, ledgers []*backup.Ledger) error {
	return restore(ctx, s, ledgers, func(b *batch, l *backup.Ledger) {
		if b.tx.Bucket(grantBucket).Get(grantKey(l.Account, receipt)) != nil {
			return
		}
		b.save(grantBucket, grantKey(l.Account, receipt), 1)
		ledger := b.ledger(l.Account)
		ledger.Credits += l.Credits
		for period, usage := range l.Usage {
			ledger.Tally(period).Add(usage.Tally())
		}
		for _, id := range slices.Sorted(maps.Keys(l.Grants)) {
			b.save(grantBucket, grantKey(l.Account, id), l.Grants[id])
		}
	})
}

// RestoreOperations implements backup.Store.
func (s *Store) RestoreOperations(ctx context.Context, ops []*backup.Operation) error {
	return restore(ctx, s, ops, func(b *batch, op *backup.Operation) {
		r := record{op.State(), idempotency.Token(op.Token), 0, op.ExpiresAt.UnixMilli(), op.Request, op.Response}
		if op.Untold {
			r.leaseEnds = b.now
		}
		switch present, err := s.find(b, op.ID); {
		case err != nil || present.state != 0 || r.expires <= b.now:
			b.err = cmp.Or(b.err, err)
		case r.state == idempotency.Done:
			s.putDone(b, op.ID, r)
		default:
			b.put(b.tx.Bucket(openBucket), op.ID[:], r.encode())
		}
	})
}

// RestoreEvents implements backup.Store.
func (s *Store) RestoreEvents(ctx context.Context, events []*backup.Event) error {
	return restore(ctx, s, events, func(b *batch, e *backup.Event) {
		s.push(b, outbox.Queue{Sink: e.Sink, Lane: e.Lane}, e.Entry.Encode())
	})
}
