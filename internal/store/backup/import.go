package backup

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// A batch is written when it reaches either of these. It must fit a store's timeout.
const (
	batchItems = 1000
	batchBytes = 1 << 20
)

// retryFor is how long a store may fail a batch before the import gives up.
const retryFor = 5 * time.Second

// Refusals of an import, before anything is written.
var (
	ErrNotEmpty   = errors.New("the store already has accounts, keys or balances: import into an empty one")
	ErrUnfinished = errors.New("the store has a part of another export: import that same file again, " +
		"or start over with an empty store")
)

// Import writes an export, which Verify has summarized, to a store. It reports false
// if the store had taken it already. After a failure it can be run again.
// progress is told how many items have been written.
func Import(
	ctx context.Context, store Store, export io.ReadSeeker, summary Summary, progress func(done int),
) (written bool, err error) {
	if done, err := begin(ctx, store, summary.ID); done || err != nil {
		return false, err
	}
	// No ID of a real grant has a NUL in it.
	b := batch{store: store, receipt: "\x00" + summary.ID[:16], progress: progress}
	// Credentials go last, so that no caller gets in ahead of its records or its debts.
	for _, credentials := range []bool{false, true} {
		if _, err := export.Seek(0, io.SeekStart); err != nil {
			return false, err
		}
		_, err := read(export, func(item Item, size int) error {
			isCredential := item.Document != nil && item.Document.isCredential()
			if isCredential != credentials {
				return nil
			}
			return b.add(ctx, item, size)
		})
		if err == nil {
			err = b.flush(ctx)
		}
		if err != nil {
			return false, err
		}
	}
	return true, store.UpdateImportMark(ctx, func(m *Mark) error {
		*m = Mark{Export: summary.ID, Done: true}
		return nil
	})
}

// begin marks the store as taking an export, and reports whether it has all of it.
// Two exports of one store, imported in turn, would count its money twice.
func begin(ctx context.Context, store Store, id string) (done bool, err error) {
	notEmptyErr := store.Export(ctx, func(item Item) error {
		// Other items do not count, since a node that has only been tried out has some.
		if item.Ledger != nil || (item.Document != nil && !item.Document.isIncidental()) {
			return ErrNotEmpty
		}
		return nil
	})
	err = store.UpdateImportMark(ctx, func(m *Mark) error {
		done = m.Export == id && m.Done
		if m.Export == id {
			return nil
		}
		if m.Export != "" && !m.Done {
			return ErrUnfinished
		}
		*m = Mark{Export: id}
		return notEmptyErr
	})
	return done, err
}

type batch struct {
	store    Store
	receipt  string
	progress func(done int)
	done     int

	items []Item
	bytes int
}

func (b *batch) add(ctx context.Context, item Item, size int) error {
	if len(b.items) >= batchItems || b.bytes+size > batchBytes {
		if err := b.flush(ctx); err != nil {
			return err
		}
	}
	b.items = append(b.items, item)
	b.bytes += size
	return nil
}

func (b *batch) flush(ctx context.Context) error {
	err := errors.Join(ctx.Err(),
		restore(ctx, b.items, func(item Item) *Document { return item.Document }, b.store.RestoreDocuments),
		restore(ctx, b.items, func(item Item) *Ledger { return item.Ledger }, b.restoreLedgers),
		restore(ctx, b.items, func(item Item) *KeyUsage { return item.KeyUsage }, b.store.RestoreKeyUsage),
		restore(ctx, b.items, func(item Item) *Operation { return item.Operation }, b.store.RestoreOperations),
		restore(ctx, b.items, func(item Item) *Event { return item.Event }, b.store.RestoreEvents),
		restore(ctx, b.items, func(item Item) *Block { return item.Block }, b.restoreBlocks))
	b.done += len(b.items)
	b.items, b.bytes = nil, 0
	b.progress(b.done)
	return err
}

// restore writes the items that are of one kind, if there are any.
func restore[T any](
	ctx context.Context, items []Item, kind func(Item) *T, write func(context.Context, []*T) error,
) (err error) {
	var chosen []*T
	for _, item := range items {
		if v := kind(item); v != nil {
			chosen = append(chosen, v)
		}
	}
	if len(chosen) == 0 {
		return nil
	}
	patience, cancel := context.WithTimeout(ctx, retryFor)
	defer cancel()
	background.Retry(patience, func(context.Context) bool {
		err = write(ctx, chosen)
		return err == nil
	})
	return err
}

func (b *batch) restoreLedgers(ctx context.Context, ledgers []*Ledger) error {
	if err := b.store.RestoreLedgers(ctx, b.receipt, ledgers); err != nil {
		return err
	}
	for _, l := range ledgers {
		for _, lot := range l.Lots {
			expiry := ledger.Expiry{Account: l.Account, Grant: lot.Grant, At: time.UnixMilli(lot.ExpiresAt).UTC()}
			if _, err := b.store.NoteExpiry(ctx, expiry); err != nil {
				return err
			}
		}
		if len(l.Reports) == 0 {
			continue
		}
		err := b.store.UpdateBacklog(ctx, l.Account, func(backlog *ledger.Backlog) error {
			for _, r := range l.Reports {
				if backlog.Find(r.ID) == nil {
					backlog.Fixed = append(backlog.Fixed, r)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *batch) restoreBlocks(ctx context.Context, exported []*Block) error {
	blocks := make([]abuse.Block, len(exported))
	for i, block := range exported {
		blocks[i] = abuse.Block{Target: abuse.ParseKey(block.Target), Until: block.Until}
	}
	return b.store.WriteBlocks(ctx, blocks)
}
