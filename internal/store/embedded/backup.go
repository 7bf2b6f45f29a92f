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

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

// Export implements backup.Store, from one snapshot.
func (s *Store) Export(_ context.Context, emit func(backup.Item) error) error {
	return s.db.snapshot(func(v *view) error {
		for _, part := range []func(*view, func(backup.Item) error) error{exportDocuments, exportLedgers, exportKeyUsage, exportOperations, exportEvents} {
			if err := part(v, emit); err != nil {
				return err
			}
		}
		return nil
	})
}

func exportDocuments(v *view, emit func(backup.Item) error) error {
	for _, table := range backup.Tables {
		for name, value := range v.from(bucket(table), "") {
			if err := (catalog.Doc{Ref: catalog.Ref{Table: catalog.Table(table), Name: string(name)}, Value: value}).Export(emit); err != nil {
				return err
			}
		}
	}
	return nil
}

func exportLedgers(v *view, emit func(backup.Item) error) error {
	// An account with no credits has tallies, and nothing in ledgerBucket.
	accounts := make(map[string]bool)
	for _, in := range []bucket{ledgerBucket, tallyBucket, grantBucket} {
		for key := range v.from(in, "") {
			account, _, _ := bytes.Cut(key, []byte{0})
			accounts[string(account)] = true
		}
	}
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		ledger, err := readLedger(v, account)
		if err == nil && !ledger.Empty() {
			err = emit(backup.Item{Ledger: ledger})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readLedger(v *view, account string) (*backup.Ledger, error) {
	var balance ledger.Balance
	prefix, err := account+"\x00", v.load(ledgerBucket, []byte(account), &balance)
	book := backup.NewLedger(account, balance)
	for key := range v.under(tallyBucket, prefix, "") {
		var tally ledger.Tally
		err = cmp.Or(err, v.load(tallyBucket, key, &tally))
		book.NoteTally(ledger.Period(binary.BigEndian.Uint32(key[len(prefix):])), tally)
	}
	grants, grantsErr := readGrants(v, account)
	book.NoteGrants(grants)
	backlog, backlogErr := v.backlog(account)
	book.NoteBacklog(backlog)
	return book, cmp.Or(err, grantsErr, backlogErr)
}

func exportOperations(v *view, emit func(backup.Item) error) error {
	now := time.Now().UnixMilli()
	for _, in := range []bucket{openBucket, doneBucket} {
		for key, value := range v.from(in, "") {
			r, err := decodeRecord(value)
			if err == nil && r.expires > now {
				err = emit(backup.Item{Operation: &backup.Operation{
					ID: idempotency.ID(key[len(key)-len(idempotency.ID{}):]), Token: r.token[:], ExpiresAt: time.UnixMilli(r.expires).UTC(),
					Request: r.operation, Response: r.response, Untold: r.state != idempotency.Done && r.leaseEnds != 0,
				}})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func exportEvents(v *view, emit func(backup.Item) error) error {
	for _, queue := range v.inside(eventBucket) {
		sink, lane, _ := strings.Cut(string(queue[len(eventBucket)+1:]), ":")
		for position, value := range v.from(queue, "") {
			entry, err := outbox.Item{Position: string(position), Value: value}.Entry()
			if err == nil {
				err = emit(backup.Item{Event: &backup.Event{Sink: sink, Lane: outbox.Lane(lane), Entry: entry}})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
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
		if b.get(grantBucket, grantKey(l.Account, receipt)) != nil {
			return
		}
		b.save(grantBucket, grantKey(l.Account, receipt), 1)
		s.books.change(b, l.Account, slices.Collect(maps.Keys(l.Usage)), nil, func(bk *book) {
			bk.Credits += l.Credits
			for period, usage := range l.Usage {
				bk.Tally(period).Add(usage.Tally())
			}
		})
		for _, id := range slices.Sorted(maps.Keys(l.Grants)) {
			b.save(grantBucket, grantKey(l.Account, id), l.Grants[id])
		}
		for id, note := range l.GrantNotes {
			b.put(noteBucket, grantKey(l.Account, id), note.Encode())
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
			b.fail(err)
		case r.state == idempotency.Done:
			s.putDone(b, op.ID, r)
		default:
			b.put(openBucket, op.ID[:], r.encode())
			s.countRecord(b, r)
		}
	})
}

// RestoreEvents implements backup.Store.
func (s *Store) RestoreEvents(ctx context.Context, events []*backup.Event) error {
	return restore(ctx, s, events, func(b *batch, e *backup.Event) {
		s.push(b, outbox.Queue{Sink: e.Sink, Lane: e.Lane}, e.Entry.Encode())
	})
}
