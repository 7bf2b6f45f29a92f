package embedded

import (
	"encoding/binary"
	"fmt"
	"maps"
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
// changed only by a batch, ahead of the commit, and is read again if that fails.
type book struct {
	*ledger.Book
	stored storedSums
	// tombstone is as it was when the book was read. An erasure drops the book.
	tombstone erasure.Tombstone
	// inBatch keeps a book from being dropped while it is ahead of the store, and used for one sweep.
	inBatch, used bool
}

// storedSums implements ledger.Sums. It reads each record when one of its sums is first asked for.
type storedSums struct {
	db      *database
	account string
	// read holds the records by their first sums, and changed those of them that have yet to be saved.
	read, changed map[ledger.Sum]*sumRecord
	// unreported is what the last charge has added to the open report, which is stored with the backlog.
	unreported int64
	// err is why a record could not be read.
	err error
}

// sumRecord is a stored value that has one sum or several.
type sumRecord struct {
	in  bucket
	key []byte
	// value is a *ledger.Balance, a *ledger.Tally or an *int64.
	value any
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

func (b *batch) save(in bucket, key []byte, v any) {
	value, err := cbor.Marshal(v)
	b.fail(err)
	b.put(in, key, value)
}

// place returns where a sum is, in its record, and the name of that record.
func (s *storedSums) place(sum ledger.Sum) (*int64, ledger.Sum) {
	name := sum
	if sum.Period != 0 && !sum.IsCount() {
		name.Kind = ledger.FromQuota
	}
	if s.read[name] == nil {
		s.read[name] = s.load(name)
	}
	switch value := s.read[name].value.(type) {
	case *ledger.Balance:
		return &value.Credits, name
	case *ledger.Tally:
		return value.Of(sum.Kind), name
	default:
		return value.(*int64), name
	}
}

// load reads a record. A sum that only holds post to is found nowhere, and so is zero.
func (s *storedSums) load(name ledger.Sum) *sumRecord {
	var balance ledger.Balance
	var tally ledger.Tally
	r := &sumRecord{in: countBucket, key: countKey(s.account, name), value: new(int64)}
	if name.Kind == ledger.Credits {
		r = &sumRecord{in: ledgerBucket, key: []byte(s.account), value: &balance}
	} else if name.Period != 0 && !name.IsCount() {
		r = &sumRecord{in: tallyBucket, key: tallyKey(s.account, name.Period), value: &tally}
	}
	if err := s.db.read(func(v *view) error { return v.load(r.in, r.key, r.value) }); err != nil {
		s.err = err
	}
	balance = ledger.Balance{Credits: balance.Credits + balance.Held}
	tally.QuotaTaken = tally.Quota
	return r
}

// Get implements ledger.Sums.
func (s *storedSums) Get(sum ledger.Sum) int64 {
	place, _ := s.place(sum)
	return *place
}

// Add implements ledger.Sums.
func (s *storedSums) Add(sum ledger.Sum, amount int64) {
	if sum.Kind == ledger.Unreported {
		s.unreported += amount
		return
	}
	place, name := s.place(sum)
	*place += amount
	s.changed[name] = s.read[name]
}

// forget has the sums read from the store again.
func (s *storedSums) forget() {
	s.read, s.changed = make(map[ledger.Sum]*sumRecord), make(map[ledger.Sum]*sumRecord)
	s.err = nil
}

// with calls f on an account's book, with its lapsed holds refunded. It fails if f has met a damaged record.
func (bs *books) with(account string, now int64, f func(*book)) error {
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
	bk.Reap(now)
	f(bk)
	return bk.stored.err
}

// change has a batch change an account's book. If it cannot, the batch fails.
func (bs *books) change(b *batch, account string, f func(*book)) {
	b.fail(bs.with(account, b.now, func(bk *book) {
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
