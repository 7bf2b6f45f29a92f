package redis

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

var (
	restoreLedgerScript    = loadScript("ledger_list", "restore_ledger")
	restoreCountsScript    = loadScript("restore_counts")
	restoreOperationScript = loadScript("clock", "digits", "operation", "restore_operation")
)

// RestoreLedgers implements backup.Store.
func (s *Store) RestoreLedgers(ctx context.Context, receipt string, ledgers []*backup.Ledger) error {
	calls := make([]*call, len(ledgers))
	for i, l := range ledgers {
		args := []any{l.Account, "g" + receipt}
		for sum, amount := range l.Sums() {
			args = append(args, sum.String(), amount)
		}
		if len(l.Lots) > 0 {
			args = append(args, "lots", packLots(l.Lots))
		}
		for length, window := range l.Windows {
			if len(window) > 0 {
				args = append(args, ledger.Sum{Kind: ledger.Recent, Key: length}.String(), packWindow(window))
			}
		}
		for id, amount := range l.Grants {
			args = append(args, "g"+id, amount)
		}
		for id, note := range l.GrantNotes {
			args = append(args, "n"+id, note.Encode())
		}
		sh := shard.Of(l.Account)
		calls[i] = restoreLedgerScript.call(sh, []string{s.ledgerKeys(l.Account)[0], s.ledgerListKeys[sh]}, args...)
	}
	return s.link.doInWaves(ctx, durably(calls))
}

// packWindow returns the field that recent.lua describes.
func packWindow(window ledger.Window) []byte {
	packed := packDoubles(nil, window.Total())
	for _, c := range window {
		packed = packDoubles(packed, c.At, c.Amount)
	}
	return packed
}

// RestoreKeyUsage implements backup.Store.
func (s *Store) RestoreKeyUsage(ctx context.Context, usage []*backup.KeyUsage) error {
	var ttl int64 // of the month that is being added, for a call that starts then
	writes := &grouper{
		start: func(sh shard.Shard, key string) *call { return restoreCountsScript.call(sh, []string{key}, ttl) },
	}
	for _, u := range usage {
		book := s.ledgerKeys(u.Account)[0]
		for name, n := range u.All() {
			_, monthEnd := ledger.Quota{}.Span(name.Day)
			ttl = time.Until(monthEnd.Add(ledger.KeepKeyUsageFor)).Milliseconds()
			if ttl <= 0 {
				continue
			}
			field, _ := name.MarshalText() // which cannot fail
			key := countsKey(book, name.Day.Month())
			if name.Kind.OfLabel() {
				key = labelsKey(book, name.Day.Month())
			}
			c := writes.callOn(shard.Of(u.Account), key)
			c.args = append(c.args, field, n)
		}
	}
	return s.link.doInWaves(ctx, durably(writes.calls))
}

// RestoreOperations implements backup.Store.
func (s *Store) RestoreOperations(ctx context.Context, ops []*backup.Operation) error {
	var calls []*call
	var live []*backup.Operation
	for _, op := range ops {
		ttl := time.Until(op.ExpiresAt).Milliseconds()
		if ttl <= 0 {
			continue
		}
		live = append(live, op)
		c := s.operationCall(restoreOperationScript, op.ID, nil, op.Token, ttl, op.Request, op.Response, op.Untold)
		calls = append(calls, c)
	}
	if err := s.link.doInWaves(ctx, durably(calls)); err != nil {
		s.recounts.want(time.Now()) // since some may have been written
		return err
	}
	for i, op := range live {
		if calls[i].text() == "ok" {
			s.countRecord(op.ID, idempotency.Counted(op.Request, len(op.Response), op.ExpiresAt), time.Now())
		}
	}
	return nil
}

// RestoreEvents implements backup.Store. It announces nothing: a relay finds the events when it next
// measures its queues.
func (s *Store) RestoreEvents(ctx context.Context, events []*backup.Event) error {
	calls := make([]*call, len(events))
	for i, e := range events {
		sh := shard.Of(e.Entry.Body.Subject)
		queue := s.queueKey(sh, outbox.Queue{Sink: e.Sink, Lane: e.Lane})
		calls[i] = command(sh, "xadd", queue, "*", "e", e.Entry.Encode())
	}
	return s.link.doInWaves(ctx, durably(calls))
}
