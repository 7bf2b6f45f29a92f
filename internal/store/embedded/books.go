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
	*ledger.Book
	ledger.Balance
	account string
	// tombstone is as it was when the book was read. An erasure drops the book.
	tombstone erasure.Tombstone
	tallies   []*tally
	// counts holds the counts that have been used since the last sweep, and changed those that the batch has used.
	counts  map[ledger.KeyCount]*count
	changed []*count
	// unstored holds the sums that are never stored as such, as what is held of a limit is not.
	unstored ledger.SumMap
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
	return binary.BigEndian.AppendUint32([]byte(account+"\x00"), uint32(p))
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

// open returns an account's book, with its lapsed holds refunded and some sums read. mu must be held.
func (bs *books) open(account string, now int64, sums []ledger.Sum) (*book, error) {
	bk := bs.of[account]
	if bk == nil {
		var err error
		bk, err = bs.read(account)
		if err != nil {
			return nil, err
		}
		bs.of[account] = bk
	}
	for _, sum := range sums {
		if err := bs.readSum(bk, sum); err != nil {
			return nil, err
		}
	}
	bk.used = true
	bk.Reap(now)
	return bk, nil
}

func (bs *books) read(account string) (*book, error) {
	bk := &book{account: account, counts: make(map[ledger.KeyCount]*count), unstored: make(ledger.SumMap)}
	bk.Book = ledger.NewBook(bk)
	var balance ledger.Balance
	err := bs.db.read(func(v *view) (err error) {
		bk.tombstone, err = v.tombstone(catalog.TombstoneOf(account).Name)
		return cmp.Or(err, v.load(ledgerBucket, []byte(account), &balance))
	})
	bk.stored = balance.Credits + balance.Held
	bk.Credits = bk.stored
	return bk, err
}

// readSum has a book read the count or the tally that a sum is in, unless it has.
func (bs *books) readSum(bk *book, sum ledger.Sum) error {
	if name, isCount := sum.KeyCount(); isCount {
		return bs.readCount(bk, name)
	}
	if sum.Period == 0 || bk.find(sum.Period) != nil {
		return nil
	}
	return bs.db.read(func(v *view) error {
		stored, err := v.loadTally(bk.account, sum.Period)
		if err == nil {
			bk.tallies = append(bk.tallies, &tally{Tally: stored, period: sum.Period, stored: stored})
		}
		return err
	})
}

// place returns where a book has a sum that it has read, or nil for a sum that is not stored.
func (bk *book) place(sum ledger.Sum) *int64 {
	name, isCount := sum.KeyCount()
	switch {
	case isCount:
		return &bk.counts[name].value
	case sum.Period != 0:
		return bk.find(sum.Period).Of(sum.Kind)
	case sum.Kind == ledger.Credits:
		return &bk.Credits
	case sum.Kind == ledger.HeldCredits:
		return &bk.Held
	default:
		return nil
	}
}

// Get implements ledger.Sums.
func (bk *book) Get(sum ledger.Sum) int64 {
	if place := bk.place(sum); place != nil {
		return *place
	}
	return bk.unstored.Get(sum)
}

// Add implements ledger.Sums.
func (bk *book) Add(sum ledger.Sum, amount int64) {
	if place := bk.place(sum); place != nil {
		*place += amount
	} else {
		bk.unstored.Add(sum, amount)
	}
}

// takeUnreported returns what a charge has added to the open report, which is stored with the account's backlog.
func (bk *book) takeUnreported() int64 {
	sum := ledger.Sum{Kind: ledger.Unreported}
	defer delete(bk.unstored, sum)
	return bk.unstored[sum]
}

func (bk *book) find(p ledger.Period) *tally {
	for _, t := range slices.Backward(bk.tallies) {
		if t.period == p {
			return t
		}
	}
	return nil
}

// change has a batch change an account's book, which has read some sums. If it cannot, the batch fails.
func (bs *books) change(b *batch, account string, sums []ledger.Sum, f func(*book)) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bk, err := bs.open(account, b.now, sums)
	if err != nil {
		b.fail(err)
		return
	}
	for _, sum := range sums {
		if name, isCount := sum.KeyCount(); isCount {
			bk.changed = append(bk.changed, bk.counts[name])
		}
	}
	if !bk.inBatch {
		bk.inBatch = true
		b.books = append(b.books, bk)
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
	b.onCommit(func() { bs.leave(b.books, (*book).commit) })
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

func (bk *book) commit() {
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
		bk.Reap(now)
		if !bk.inBatch {
			clear(bk.counts)
		}
		used := bk.used
		bk.used = false
		return !used && !bk.inBatch && !bk.HasHolds()
	})
}
