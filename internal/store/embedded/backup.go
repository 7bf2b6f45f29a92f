package embedded

import (
	"bytes"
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
		parts := []func(*view, func(backup.Item) error) error{
			exportDocuments, exportLedgers, exportKeyUsage, exportOperations, exportEvents,
		}
		for _, part := range parts {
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
			doc := catalog.Doc{Ref: catalog.Ref{Table: catalog.Table(table), Name: string(name)}, Value: value}
			if err := doc.Export(emit); err != nil {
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
		book, err := readLedger(v, account)
		if err != nil {
			return err
		}
		if book.Empty() {
			continue
		}
		if err := emit(backup.Item{Ledger: book}); err != nil {
			return err
		}
	}
	return nil
}

func readLedger(v *view, account string) (*backup.Ledger, error) {
	var balance ledger.Balance
	if err := v.load(ledgerBucket, []byte(account), &balance); err != nil {
		return nil, err
	}
	book := backup.NewLedger(account, balance)

	prefix := account + "\x00"
	for key := range v.under(tallyBucket, prefix, "") {
		var tally ledger.Tally
		if err := v.load(tallyBucket, key, &tally); err != nil {
			return nil, err
		}
		book.NoteTally(ledger.Period(binary.BigEndian.Uint32(key[len(prefix):])), tally)
	}

	grants, err := readGrants(v, account)
	if err != nil {
		return nil, err
	}
	book.NoteGrants(grants)
	if err := v.load(sumBucket, sumKey(account, lotsRecord), &book.Lots); err != nil {
		return nil, err
	}
	windows := prefix + string(ledger.Recent)
	for key := range v.under(sumBucket, windows, "") {
		var window ledger.Window
		if err := v.load(sumBucket, key, &window); err != nil {
			return nil, err
		}
		book.Windows[string(key[len(windows):])] = window
	}

	backlog, err := v.backlog(account)
	if err != nil {
		return nil, err
	}
	book.NoteBacklog(backlog, time.Now())
	return book, nil
}

func exportOperations(v *view, emit func(backup.Item) error) error {
	now := time.Now().UnixMilli()
	for _, in := range []bucket{openBucket, doneBucket} {
		for key, value := range v.from(in, "") {
			r, err := decodeRecord(value)
			if err != nil {
				return err
			}
			if r.expires <= now {
				continue
			}
			op := &backup.Operation{
				ID:        idempotency.ID(key[len(key)-len(idempotency.ID{}):]), // with which both buckets' keys end
				Token:     r.token[:],
				ExpiresAt: time.UnixMilli(r.expires).UTC(),
				Request:   r.operation,
				Response:  r.response,
				Untold:    r.state != idempotency.Done && r.leaseEnds != 0,
			}
			if err := emit(backup.Item{Operation: op}); err != nil {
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
			if err != nil {
				return err
			}
			event := &backup.Event{Sink: sink, Lane: outbox.Lane(lane), Entry: entry}
			if err := emit(backup.Item{Event: event}); err != nil {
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
		s.books.change(b, l.Account, func(bk *book) {
			for sum, amount := range l.Sums() {
				bk.Stored.Add(sum, amount)
			}
			for length, window := range l.Windows {
				bk.Stored.SetWindow(ledger.Sum{Kind: ledger.Recent, Key: length}, window)
			}
			if len(l.Lots) > 0 {
				bk.Stored.SetLots(l.Lots)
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
		r := record{
			state:     op.State(),
			token:     idempotency.Token(op.Token),
			expires:   op.ExpiresAt.UnixMilli(),
			operation: op.Request,
			response:  op.Response,
		}
		if op.Untold {
			r.leaseEnds = b.now // as a lease that has just lapsed, so that the next sweep writes the event
		}
		present, err := s.find(b, op.ID)
		if err != nil {
			b.fail(err)
			return
		}
		if present.state != 0 || r.expires <= b.now {
			return
		}
		if r.state == idempotency.Done {
			s.putDone(b, op.ID, r)
			return
		}
		b.put(openBucket, op.ID[:], r.encode())
		s.countRecord(b, r)
	})
}

// RestoreEvents implements backup.Store.
func (s *Store) RestoreEvents(ctx context.Context, events []*backup.Event) error {
	return restore(ctx, s, events, func(b *batch, e *backup.Event) {
		s.push(b, outbox.Queue{Sink: e.Sink, Lane: e.Lane}, e.Entry.Encode())
	})
}
