package embedded

import (
	"cmp"
	"context"
	"crypto/rand"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

const (
	// grantBucket holds the amount of each grant that has been made, and noteBucket its ledger.GrantNote.
	grantBucket bucket = "grants"
	noteBucket  bucket = "grant_notes"
)

func grantKey(account, id string) []byte { return []byte(account + "\x00" + id) }

// withHold calls f, at once and with no commit, on the book of a hold.
func (s *Store) withHold(h *ledger.Hold, f func(bk *book, now int64)) error {
	now := time.Now().UnixMilli()
	s.books.mu.Lock()
	defer s.books.mu.Unlock()
	bk, err := s.books.open(h.Account, now, h.Periods(make([]ledger.Period, 0, 3))...)
	if err == nil {
		err = s.books.openCounts(bk, h.CappedCounts())
	}
	if err != nil {
		return s.writer.report(err)
	}
	f(bk, now)
	return nil
}

// Hold implements ledger.Meter.
func (s *Store) Hold(ctx context.Context, h *ledger.Hold) (before ledger.Funds, held bool, err error) {
	// A request must not be served if its charge is unlikely to be stored.
	if s.writer.isStruggling() {
		if err := s.writer.do(ctx, (*batch).admitSmall); err != nil {
			return before, false, err
		}
	}
	var refusal error
	err = s.withHold(h, func(bk *book, now int64) {
		if h.Generation.TombstoneKey != "" && h.Generation.EndedBy(bk.tombstone) {
			refusal = erasure.Refusal()
		} else {
			before, held = bk.Hold(h, now)
		}
	})
	return before, held, cmp.Or(err, refusal)
}

// RenewHold implements ledger.Meter.
func (s *Store) RenewHold(_ context.Context, h *ledger.Hold) error {
	return s.withHold(h, func(bk *book, now int64) { bk.Renew(h, now) })
}

// Refund implements ledger.Meter.
func (s *Store) Refund(_ context.Context, h *ledger.Hold) error {
	return s.withHold(h, func(bk *book, _ int64) { bk.Refund(h) })
}

// Keep implements ledger.Meter.
func (s *Store) Keep(ctx context.Context, c ledger.Charge) error {
	return s.writer.doFor(ctx, c.Hold.Owner, 0, func(b *batch) error {
		s.charge(b, c)
		return nil
	})
}

// charge makes a charge unless it has been made. This store loses no hold, so one that
// is neither open nor lapsed has been closed already, or its account erased.
func (s *Store) charge(b *batch, c ledger.Charge) {
	h := c.Hold
	var charged bool
	var done ledger.Charged
	s.books.change(b, h.Account, h.Periods(make([]ledger.Period, 0, 3)), h.ChargedCounts(), func(bk *book) {
		open := bk.Open(h)
		if charged = bk.Refund(h); !charged {
			return
		}
		done = bk.Charge(c)
		b.onFailure(func() {
			s.books.mu.Lock()
			defer s.books.mu.Unlock()
			bk.Reopen(h, open)
		})
	})
	if h.Terms.Reported && done.Postpaid > 0 {
		b.fail(b.updateBacklog(h.Account, func(backlog *ledger.Backlog) error {
			backlog.Add(h.Token, done.Postpaid, time.UnixMilli(b.now))
			return nil
		}))
	}
	if charged && len(b.routes) > 0 {
		draft := outbox.OfCharge(c)
		s.emit(b, draft)
		s.emit(b, draft.Crossings(&h.Terms, done)...)
	}
}

// Grant implements ledger.Meter.
func (s *Store) Grant(ctx context.Context, g ledger.Grant) (ledger.Balance, error) {
	var balance ledger.Balance
	key, audit := grantKey(g.Account, g.ID), auditor(ctx)
	err := s.writer.do(ctx, func(b *batch) (err error) {
		if b.wasErased(g.Generation) {
			return erasure.ErrPending
		}
		var earlier int64
		if err := b.load(grantBucket, key, &earlier); err != nil {
			return s.writer.report(err)
		}
		s.books.change(b, g.Account, nil, nil, func(bk *book) {
			switch earlier {
			case g.Amount:
			case 0:
				if err = bk.Grant(g.Amount); err == nil {
					b.save(grantBucket, key, g.Amount)
					b.put(noteBucket, key, g.Encode())
					b.put(bucket(catalog.LastGrants), []byte(catalog.LastGrantOf(g.Account).Name), strconv.AppendQuote(nil, rand.Text()))
					audit(b)
					draft := outbox.OfGrant(g)
					s.emit(b, append([]outbox.Draft{draft}, draft.Low(outbox.CreditsLow, g.LowCredits, -g.Amount, bk.Credits+bk.Held)...)...)
				}
			default:
				err = ledger.ErrGrantDiffers
			}
			balance = bk.Balance
		})
		return err
	})
	if err != nil {
		return ledger.Balance{}, err
	}
	return balance, nil
}

// Usage implements ledger.Meter. It takes a turn at the writer, so as to tell only of what is stored.
func (s *Store) Usage(ctx context.Context, account string, periods []ledger.Period) (ledger.Balance, []ledger.Tally, error) {
	var balance ledger.Balance
	tallies := make([]ledger.Tally, len(periods))
	err := s.writer.do(ctx, func(b *batch) error {
		s.books.change(b, account, nil, nil, func(bk *book) {
			balance = bk.Balance
			for i, p := range periods {
				var err error
				if t := bk.find(p); t != nil {
					tallies[i] = t.Tally
				} else if tallies[i], err = b.loadTally(account, p); err != nil {
					b.fail(err)
				}
			}
		})
		return nil
	})
	if err != nil {
		return ledger.Balance{}, nil, err
	}
	return balance, tallies, nil
}
