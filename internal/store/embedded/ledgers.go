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

// withBook calls f, at once and with no commit, on an account's book, which has read some sums.
func (s *Store) withBook(account string, sums []ledger.Sum, f func(bk *book, now int64)) error {
	now := time.Now().UnixMilli()
	s.books.mu.Lock()
	defer s.books.mu.Unlock()
	bk, err := s.books.open(account, now, sums)
	if err != nil {
		return s.writer.report(err)
	}
	f(bk, now)
	return nil
}

// hold returns the funds as they were before a hold, and whether they covered it.
func (s *Store) hold(ctx context.Context, h *ledger.Hold) (before ledger.Funds, held bool, err error) {
	// A request must not be served if its charge is unlikely to be stored.
	if s.writer.isStruggling() {
		if err := s.writer.do(ctx, (*batch).admitSmall); err != nil {
			return before, false, err
		}
	}
	var refusal error
	err = s.withBook(h.Account, h.Pricing().SumsToHold, func(bk *book, now int64) {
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
	return s.withBook(h.Account, nil, func(bk *book, now int64) { bk.Renew(h, now) })
}

// Refund implements ledger.Meter.
func (s *Store) Refund(_ context.Context, h *ledger.Hold) error {
	return s.withBook(h.Account, nil, func(bk *book, _ int64) { bk.Refund(h) })
}

// Charge implements ledger.Meter.
func (s *Store) Charge(ctx context.Context, c ledger.Charge) error {
	return s.writer.doFor(ctx, c.Hold.Owner, 0, func(b *batch) error {
		s.charge(b, c)
		return nil
	})
}

// charge makes a charge unless it has been made. This store loses no hold, so a hold that
// is neither open nor lapsed has been closed already, or its account erased.
func (s *Store) charge(b *batch, c ledger.Charge) {
	h := c.Hold
	sums := h.Pricing().SumsToCharge
	for _, counter := range h.Pricing().Counters {
		sums = append(sums, counter.Sum())
	}
	var charged bool
	var crossings []ledger.Crossing
	var unreported int64
	s.books.change(b, h.Account, sums, func(bk *book) {
		open := bk.Open(h)
		charged = bk.Refund(h)
		if !charged {
			return
		}
		crossings = bk.Charge(c)
		unreported = bk.takeUnreported()
		b.onFailure(func() {
			s.books.mu.Lock()
			defer s.books.mu.Unlock()
			bk.Reopen(h, open)
		})
	})
	if unreported > 0 {
		b.fail(b.updateBacklog(h.Account, func(backlog *ledger.Backlog) error {
			backlog.Add(h.Token, unreported, time.UnixMilli(b.now))
			return nil
		}))
	}
	if charged && len(b.routes) > 0 {
		draft := outbox.OfCharge(c)
		s.emit(b, draft)
		s.emit(b, draft.Crossings(crossings)...)
	}
}

// Grant implements ledger.Balances.
func (s *Store) Grant(ctx context.Context, g ledger.Grant) (ledger.Balance, error) {
	var balance ledger.Balance
	audit := auditor(ctx)
	err := s.writer.do(ctx, func(b *batch) (err error) {
		if b.wasErased(g.Generation) {
			return erasure.ErrPending
		}
		var earlier int64
		if err := b.load(grantBucket, grantKey(g.Account, g.ID), &earlier); err != nil {
			return s.writer.report(err)
		}
		if earlier != 0 && earlier != g.Amount {
			return ledger.ErrGrantDiffers
		}
		s.books.change(b, g.Account, nil, func(bk *book) {
			if earlier != g.Amount {
				err = s.addGrant(b, bk, g, audit)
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

func (s *Store) addGrant(b *batch, bk *book, g ledger.Grant, audit func(*batch)) error {
	if err := bk.Grant(g.Amount); err != nil {
		return err
	}
	key := grantKey(g.Account, g.ID)
	b.save(grantBucket, key, g.Amount)
	b.put(noteBucket, key, g.Encode())
	lastGrant := []byte(catalog.LastGrantOf(g.Account).Name)
	b.put(bucket(catalog.LastGrants), lastGrant, strconv.AppendQuote(nil, rand.Text()))
	audit(b)
	draft := outbox.OfGrant(g)
	s.emit(b, draft)
	s.emit(b, draft.Crossings(ledger.Crossings(g.Alerts(), -g.Amount, bk.Credits+bk.Held))...)
	return nil
}

// Usage implements ledger.Balances. It takes a turn at the writer, so as to tell only of what is stored.
func (s *Store) Usage(
	ctx context.Context, account string, periods []ledger.Period,
) (ledger.Balance, []ledger.Tally, error) {
	var balance ledger.Balance
	tallies := make([]ledger.Tally, len(periods))
	err := s.writer.do(ctx, func(b *batch) error {
		s.books.change(b, account, nil, func(bk *book) {
			balance = bk.Balance
			for i, p := range periods {
				if t := bk.find(p); t != nil {
					tallies[i] = t.Tally
					continue
				}
				stored, err := b.loadTally(account, p)
				b.fail(err)
				tallies[i] = stored
			}
		})
		return nil
	})
	if err != nil {
		return ledger.Balance{}, nil, err
	}
	return balance, tallies, nil
}
