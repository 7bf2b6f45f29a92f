package embedded

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

const (
	// ledgerBucket holds each account's ledger.Balance, and tallyBucket its tallies, as CBOR.
	// The first release stored holds in them too, which are refunded as they are read.
	ledgerBucket bucket = "ledgers"
	tallyBucket  bucket = "tallies"
)

// books holds the ledgers of the accounts that have holds, or have been used in the last
// few seconds. A crash would refund a hold anyway, so holds are only here.
type books struct {
	db *database

	// mu guards the books too.
	mu sync.Mutex
	of map[string]*book
}

// book is an account's ledger. Holds change it from any goroutine. What is stored of it is
// changed only by a batch, ahead of the commit, and put back if that fails.
type book struct {
	ledger.Ledger
	account string
	// tombstone is as it was when the book was read. An erasure drops the book.
	tombstone erasure.Tombstone
	tallies   []*tally
	// counts holds those that have been used since the last sweep, and changed those of them that the batch has.
	counts  map[ledger.KeyCount]*count
	changed []*count
	// stored is the credits, held ones included, as of the last commit.
	stored int64
	// inBatch keeps a book from being dropped while it is ahead of the store, and used for one sweep.
	inBatch, used bool
}

type tally struct {
	ledger.Tally
	period ledger.Period
	stored ledger.Tally
}

func tallyKey(account string, p ledger.Period) []byte {
	return binary.BigEndian.AppendUint32(append(append(make([]byte, 0, len(account)+5), account...), 0), uint32(p))
}

// load fails if a value is damaged: an empty ledger in its place would lose money.
func (v *view) load(in bucket, key []byte, into any) error {
	if value := v.get(in, key); value != nil {
		if err := cbor.Unmarshal(value, into); err != nil {
			return damagedRecord(in, key, err)
		}
	}
	return nil
}

func damagedRecord(in bucket, key []byte, cause error) error {
	return fmt.Errorf("the record %q in %s is damaged: %w", key, in, cause)
}

func (v *view) loadTally(account string, p ledger.Period) (t ledger.Tally, err error) {
	err = v.load(tallyBucket, tallyKey(account, p), &t)
	return withoutHolds(t), err
}

func withoutHolds(t ledger.Tally) ledger.Tally {
	t.QuotaTaken = t.Quota
	return t
}

// open returns an account's book, with its lapsed holds refunded and the tallies of some
// periods. mu must be held.
func (bs *books) open(account string, now int64, periods ...ledger.Period) (*book, error) {
	bk := bs.of[account]
	if bk == nil {
		var balance ledger.Balance
		bk = &book{account: account}
		err := bs.db.read(func(v *view) (err error) {
			bk.tombstone, err = v.tombstone(catalog.TombstoneOf(account).Name)
			return cmp.Or(err, v.load(ledgerBucket, []byte(account), &balance))
		})
		if err != nil {
			return nil, err
		}
		bk.stored = balance.Credits + balance.Held
		bk.Credits, bk.Tally = bk.stored, func(p ledger.Period) *ledger.Tally { return &bk.find(p).Tally }
		bk.counts, bk.Count = make(map[ledger.KeyCount]*count), func(c ledger.KeyCount) *int64 { return &bk.counts[c].value }
		bs.of[account] = bk
	}
	for _, p := range periods {
		if bk.find(p) != nil {
			continue
		}
		t := &tally{period: p}
		if err := bs.db.read(func(v *view) (err error) { t.stored, err = v.loadTally(account, p); return err }); err != nil {
			return nil, err
		}
		t.Tally, bk.tallies = t.stored, append(bk.tallies, t)
	}
	bk.used = true
	bk.Reap(now)
	return bk, nil
}

func (bk *book) find(p ledger.Period) *tally {
	for _, t := range slices.Backward(bk.tallies) {
		if t.period == p {
			return t
		}
	}
	return nil
}

// change has a batch change an account's book. It fails the batch if that cannot be read.
func (bs *books) change(b *batch, account string, periods []ledger.Period, counts []ledger.KeyCount, f func(*book)) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bk, err := bs.open(account, b.now, periods...)
	if err == nil {
		err = bs.openCounts(bk, counts)
	}
	if err != nil {
		b.fail(err)
		return
	}
	for _, name := range counts {
		bk.changed = append(bk.changed, bk.counts[name])
	}
	if !bk.inBatch {
		bk.inBatch, b.books = true, append(b.books, bk)
	}
	f(bk)
}

// save gives a batch, after its last job, what it has changed in its books.
func (bs *books) save(b *batch) {
	if len(b.books) == 0 {
		return
	}
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for _, bk := range b.books {
		if credits := bk.Credits + bk.Held; credits != bk.stored {
			b.save(ledgerBucket, []byte(bk.account), &ledger.Balance{Credits: credits})
		}
		for _, t := range bk.tallies {
			if changed := withoutHolds(t.Tally); changed != t.stored {
				b.save(tallyBucket, tallyKey(bk.account, t.period), &changed)
			}
		}
		for _, c := range bk.changed {
			if c.value != c.stored {
				b.save(countBucket, c.key, c.value)
			}
		}
	}
	b.onCommit(func() { bs.leave(b.books, (*book).keep) })
	b.onFailure(func() { bs.leave(b.books, (*book).revert) })
}

func (b *batch) save(in bucket, key []byte, v any) {
	value, err := cbor.Marshal(v)
	b.fail(err)
	b.put(in, key, value)
}

func (bs *books) leave(changed []*book, end func(*book)) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for _, bk := range changed {
		end(bk)
		bk.inBatch, bk.changed = false, bk.changed[:0]
	}
}

func (bk *book) keep() {
	bk.stored = bk.Credits + bk.Held
	for _, t := range bk.tallies {
		t.stored = withoutHolds(t.Tally)
	}
	for _, c := range bk.changed {
		c.stored = c.value
	}
}

// revert leaves the book as it is stored, but for its holds.
func (bk *book) revert() {
	bk.Credits = bk.stored - bk.Held
	for _, t := range bk.tallies {
		held := t.QuotaTaken - t.Quota
		t.Tally = t.stored
		t.QuotaTaken += held
	}
	for _, c := range bk.changed {
		c.value = c.stored
	}
}

// sweep drops the books that are not needed.
func (bs *books) sweep(now int64) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	maps.DeleteFunc(bs.of, func(_ string, bk *book) bool {
		if bk.Reap(now); !bk.inBatch {
			clear(bk.counts)
		}
		used := bk.used
		bk.used = false
		return !used && !bk.inBatch && !bk.HasHolds()
	})
}
