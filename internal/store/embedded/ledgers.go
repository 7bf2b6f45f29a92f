package embedded

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

var (
	// ledgerBucket holds each account's billing.Ledger, and tallyBucket its tallies, as CBOR.
	ledgerBucket = []byte("ledgers")
	tallyBucket  = []byte("tallies")
	// grantBucket holds the amount of each grant that has been made.
	grantBucket = []byte("grants")

	// ledgerEncoding sorts maps, so that a ledger that has not changed is not written.
	ledgerEncoding, _ = cbor.CanonicalEncOptions().EncMode()
)

// book is an account's ledger and tallies, decoded once for all the jobs of a batch.
type book struct {
	ledger  billing.Ledger
	tallies map[billing.Period]*billing.Tally
}

func tallyKey(account string, p billing.Period) []byte {
	return binary.BigEndian.AppendUint32([]byte(account+"\x00"), uint32(p))
}

func grantKey(account, id string) []byte { return []byte(account + "\x00" + id) }

// ledger returns an account's ledger. Its changes are written when the batch ends.
func (b *batch) ledger(account string) *billing.Ledger {
	if bk, ok := b.books[account]; ok {
		return &bk.ledger
	}
	bk := &book{tallies: make(map[billing.Period]*billing.Tally)}
	b.load(ledgerBucket, []byte(account), &bk.ledger)
	bk.ledger.Tally = func(p billing.Period) *billing.Tally {
		if bk.tallies[p] == nil {
			bk.tallies[p] = new(billing.Tally)
			b.load(tallyBucket, tallyKey(account, p), bk.tallies[p])
		}
		return bk.tallies[p]
	}
	bk.ledger.Reap(b.now)
	if b.books == nil {
		b.books = make(map[string]*book)
	}
	b.books[account] = bk
	return &bk.ledger
}

// load fails the batch if a value is damaged: an empty ledger in its place would lose money.
func (b *batch) load(bucket, key []byte, v any) {
	if value := b.tx.Bucket(bucket).Get(key); value != nil {
		if err := cbor.Unmarshal(value, v); err != nil {
			b.err = errors.Join(b.err, fmt.Errorf("the record %q in %s is damaged: %w", key, bucket, err))
		}
	}
}

func (b *batch) save(bucket, key []byte, v any) {
	const emptyMap = "\xa0"
	value, err := ledgerEncoding.Marshal(v)
	b.err = errors.Join(b.err, err)
	if old := b.tx.Bucket(bucket).Get(key); string(old) != string(value) && (old != nil || string(value) != emptyMap) {
		b.put(b.tx.Bucket(bucket), key, value)
	}
}

func (b *batch) saveBooks() {
	for account, bk := range b.books {
		b.save(ledgerBucket, []byte(account), &bk.ledger)
		for p, tally := range bk.tallies {
			b.save(tallyBucket, tallyKey(account, p), tally)
		}
	}
}

// Hold implements billing.Meter.
func (s *Store) Hold(ctx context.Context, h *billing.Hold) (billing.Funds, bool, error) {
	var before billing.Funds
	var held bool
	err := s.writer.do(ctx, func(b *batch) error {
		if err := b.admitSmall(); err != nil {
			return err
		}
		before, held = b.ledger(h.Account).Hold(h, b.now)
		return nil
	})
	if err != nil {
		return billing.Funds{}, false, err
	}
	return before, held, nil
}

// RenewHold implements billing.Meter.
func (s *Store) RenewHold(ctx context.Context, h *billing.Hold) error {
	return s.writer.do(ctx, func(b *batch) error {
		b.ledger(h.Account).Renew(h, b.now)
		return nil
	})
}

// Keep implements billing.Meter.
func (s *Store) Keep(ctx context.Context, c billing.Charge) error {
	return s.writer.do(ctx, func(b *batch) error {
		s.charge(b, c)
		return nil
	})
}

// charge makes a charge unless it has been made. This store loses no hold, so one that
// is neither open nor lapsed has been closed already.
func (s *Store) charge(b *batch, c billing.Charge) {
	ledger := b.ledger(c.Hold.Account)
	if !ledger.Refund(c.Hold) {
		return
	}
	quotaGone, creditsGone := ledger.Charge(c)
	if len(b.routes) == 0 {
		return
	}
	draft := outbox.OfCharge(c)
	s.emit(b, draft)
	for kind, gone := range map[outbox.Type]bool{outbox.QuotaExhausted: quotaGone, outbox.CreditsExhausted: creditsGone} {
		if draft.Type = kind; gone {
			s.emit(b, draft)
		}
	}
}

// Refund implements billing.Meter.
func (s *Store) Refund(ctx context.Context, h *billing.Hold) error {
	return s.writer.do(ctx, func(b *batch) error {
		b.ledger(h.Account).Refund(h)
		return nil
	})
}

// Grant implements billing.Meter.
func (s *Store) Grant(ctx context.Context, account, id string, amount int64) (billing.Balance, error) {
	var balance billing.Balance
	key := grantKey(account, id)
	err := s.writer.do(ctx, func(b *batch) error {
		ledger := b.ledger(account)
		var earlier int64
		switch b.load(grantBucket, key, &earlier); earlier {
		case amount:
		case 0:
			if err := ledger.Grant(amount); err != nil {
				return err
			}
			b.save(grantBucket, key, amount)
		default:
			return billing.ErrGrantDiffers
		}
		balance = ledger.Balance
		return nil
	})
	if err != nil {
		return billing.Balance{}, err
	}
	return balance, nil
}

// Usage implements billing.Meter.
func (s *Store) Usage(ctx context.Context, account string, periods []billing.Period) (billing.Balance, []billing.Tally, error) {
	var balance billing.Balance
	tallies := make([]billing.Tally, len(periods))
	err := s.writer.do(ctx, func(b *batch) error {
		ledger := b.ledger(account)
		for i, p := range periods {
			tallies[i] = *ledger.Tally(p)
		}
		balance = ledger.Balance
		return nil
	})
	if err != nil {
		return billing.Balance{}, nil, err
	}
	return balance, tallies, nil
}
