package embedded

import (
	"encoding/binary"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

const (
	// ledgerBucket holds each account's ledger.Balance, and tallyBucket its tallies, as CBOR.
	// The first release stored holds in them too, which are refunded as they are read.
	ledgerBucket bucket = "ledgers"
	tallyBucket  bucket = "tallies"
	// sumBucket holds the rest of a ledger, as CBOR: its grants' sums, its windows and its lots.
	sumBucket bucket = "sums"
)

// lotsRecord stands for an account's lots among the names of its records.
var lotsRecord = ledger.Sum{Kind: "lots"}

// storedSums implements ledger.Stored. It reads each record when one of its sums is first asked for.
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
	// value is a *ledger.Balance, a *ledger.Tally, an *int64, a *ledger.Window or a *[]ledger.Lot.
	value any
}

func sumKey(account string, sum ledger.Sum) []byte { return []byte(account + "\x00" + sum.String()) }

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

// record returns the record that has a sum. If it is to be changed, the next batch of its book saves it.
func (s *storedSums) record(sum ledger.Sum, toChange bool) *sumRecord {
	if sum.Period != 0 && !sum.IsCount() {
		sum.Kind = ledger.FromQuota
	}
	r := s.read[sum]
	if r == nil {
		r = s.load(sum)
		s.read[sum] = r
	}
	if toChange {
		s.changed[sum] = r
	}
	return r
}

// of returns where the record has its sum of a kind.
func (r *sumRecord) of(kind ledger.SumKind) *int64 {
	switch value := r.value.(type) {
	case *ledger.Balance:
		return &value.Credits
	case *ledger.Tally:
		return value.Of(kind)
	default:
		return value.(*int64)
	}
}

// load reads a record. A sum that only holds post to is found nowhere, and so is zero.
func (s *storedSums) load(name ledger.Sum) *sumRecord {
	var balance ledger.Balance
	var tally ledger.Tally
	r := &sumRecord{in: sumBucket, key: sumKey(s.account, name), value: new(int64)}
	switch {
	case name.IsCount():
		r.in = countBucketOf(ledger.CountKind(name.Kind[0]))
	case name.Period != 0:
		r = &sumRecord{in: tallyBucket, key: tallyKey(s.account, name.Period), value: &tally}
	case name.Kind == ledger.Credits:
		r = &sumRecord{in: ledgerBucket, key: []byte(s.account), value: &balance}
	case name.Kind == ledger.Recent:
		r.value = new(ledger.Window)
	case name == lotsRecord:
		r.value = new([]ledger.Lot)
	}
	if err := s.db.read(func(v *view) error { return v.load(r.in, r.key, r.value) }); err != nil {
		s.err = err
	}
	balance = ledger.Balance{Credits: balance.Credits + balance.Held}
	tally.QuotaTaken = tally.Quota
	return r
}

// Get implements ledger.Sums.
func (s *storedSums) Get(sum ledger.Sum) int64 { return *s.record(sum, false).of(sum.Kind) }

// Add implements ledger.Sums.
func (s *storedSums) Add(sum ledger.Sum, amount int64) {
	if sum.Kind == ledger.Unreported {
		s.unreported += amount
	} else {
		*s.record(sum, true).of(sum.Kind) += amount
	}
}

// Window implements ledger.Stored.
func (s *storedSums) Window(sum ledger.Sum) ledger.Window {
	return *s.record(sum, false).value.(*ledger.Window)
}

// SetWindow implements ledger.Stored.
func (s *storedSums) SetWindow(sum ledger.Sum, w ledger.Window) {
	*s.record(sum, true).value.(*ledger.Window) = w
}

// Lots implements ledger.Stored.
func (s *storedSums) Lots() []ledger.Lot { return *s.record(lotsRecord, false).value.(*[]ledger.Lot) }

// SetLots implements ledger.Stored.
func (s *storedSums) SetLots(lots []ledger.Lot) {
	*s.record(lotsRecord, true).value.(*[]ledger.Lot) = lots
}

// forget has the sums read from the store again.
func (s *storedSums) forget() {
	s.read, s.changed = make(map[ledger.Sum]*sumRecord), make(map[ledger.Sum]*sumRecord)
	s.err = nil
}
