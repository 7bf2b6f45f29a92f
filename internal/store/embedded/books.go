package embedded

import (
	"maps"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

// books holds the ledgers of the accounts that have holds, or have been used in the last
// few seconds. A crash would refund a hold anyway, so holds are only here.
type books struct {
	db *database

	// mu guards the books too.
	mu sync.Mutex
	of map[string]*book
}

// book is an account's ledger. Holds change it from any goroutine. What is stored of it is changed by
// a batch, ahead of the commit, and is read again if that fails. Credits also expire outside a batch: that is saved
// with the book's next batch, or else is done again.
type book struct {
	*ledger.Book
	stored storedSums
	// tombstone is as it was when the book was read. An erasure drops the book.
	tombstone erasure.Tombstone
	// inBatch keeps a book from being dropped while it is ahead of the store, and used for one sweep.
	inBatch, used bool
}

// with calls f on an account's book, with its lapsed holds refunded and its due credits expired. It fails if f has
// met a damaged record.
func (bs *books) with(account string, f func(bk *book, now int64)) error {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bk := bs.of[account]
	if bk == nil {
		bk = &book{stored: storedSums{db: bs.db, account: account}}
		bk.Book = ledger.NewBook(&bk.stored)
		bk.stored.forget()
		err := bs.db.read(func(v *view) (err error) {
			bk.tombstone, err = v.tombstone(catalog.TombstoneOf(account).Name)
			return err
		})
		if err != nil {
			return err
		}
		bs.of[account] = bk
	}
	bk.used = true
	now := time.Now().UnixMilli() // under the lock, or a stale time would pass for a clock that has stepped back
	bk.Reap(now)
	bk.Expire()
	f(bk, now)
	return bk.stored.err
}

// change has a batch change an account's book. If it cannot, the batch fails.
func (bs *books) change(b *batch, account string, f func(*book)) {
	b.fail(bs.with(account, func(bk *book, _ int64) {
		if !bk.inBatch {
			bk.inBatch = true
			b.books = append(b.books, bk)
		}
		f(bk)
	}))
}

// save gives a batch, after its last job, what it has changed in its books.
func (bs *books) save(b *batch) {
	bs.each(b, func(bk *book) {
		for _, r := range bk.stored.changed {
			b.save(r.in, r.key, r.value)
		}
		clear(bk.stored.changed)
	})
}

// leave ends a batch's use of its books.
func (bs *books) leave(b *batch, committed bool) {
	bs.each(b, func(bk *book) {
		bk.inBatch = false
		if !committed {
			bk.stored.forget()
		}
	})
}

func (bs *books) each(b *batch, f func(*book)) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for _, bk := range b.books {
		f(bk)
	}
}

// sweep drops the books that are not needed, and what the others have read.
func (bs *books) sweep(now int64) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	maps.DeleteFunc(bs.of, func(_ string, bk *book) bool {
		if bk.inBatch {
			return false
		}
		bk.Reap(now)
		bk.stored.forget()
		used := bk.used
		bk.used = false
		return !used && !bk.HasHolds()
	})
}
