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

// withBook calls f on an account's book, at once and with no commit.
func (s *Store) withBook(account string, f func(bk *book, now int64)) error {
	if err := s.books.with(account, f); err != nil {
		return s.writer.report(err)
	}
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
	err = s.withBook(h.Account, func(bk *book, now int64) {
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
	return s.withBook(h.Account, func(bk *book, now int64) { bk.Renew(h, now) })
}

// Refund implements ledger.Meter.
func (s *Store) Refund(_ context.Context, h *ledger.Hold) error {
	return s.withBook(h.Account, func(bk *book, _ int64) { bk.Close(h.Token) })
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
	s.books.change(b, h.Account, func(bk *book) {
		open, wasOpen := bk.Close(h.Token)
		if !wasOpen {
			return
		}
		b.onFailure(func() { _ = s.withBook(h.Account, func(*book, int64) { bk.Open(h.Token, open) }) })
		bk.stored.unreported = 0
		crossings := bk.Charge(c)
		if unreported := bk.stored.unreported; unreported > 0 {
			b.fail(b.updateBacklog(h.Account, func(backlog *ledger.Backlog) error {
				backlog.Add(h.Token, unreported, time.UnixMilli(b.now))
				return nil
			}))
		}
		if len(b.routes) > 0 {
			s.emit(b, outbox.OfCharge(c).AndCrossings(crossings)...)
		}
	})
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
		s.books.change(b, g.Account, func(bk *book) {
			if earlier == 0 {
				err = s.addGrant(b, bk, g, audit)
			} else {
				err = g.CheckRepeat(earlier, b.get(noteBucket, grantKey(g.Account, g.ID)))
			}
			balance = ledger.BalanceOf(bk.Get)
		})
		return err
	})
	if err != nil {
		return ledger.Balance{}, err
	}
	return balance, nil
}

func (s *Store) addGrant(b *batch, bk *book, g ledger.Grant, audit func(*batch)) error {
	crossings, err := bk.Grant(g)
	if err != nil {
		return err
	}
	g.GrantState = ledger.GrantStateOf(bk.Get, g.ID)
	key := grantKey(g.Account, g.ID)
	b.save(grantBucket, key, g.Amount)
	b.put(noteBucket, key, g.Encode())
	lastGrant := []byte(catalog.LastGrantOf(g.Account).Name)
	b.put(bucket(catalog.LastGrants), lastGrant, strconv.AppendQuote(nil, rand.Text()))
	audit(b)
	s.emit(b, outbox.OfGrant(g).AndCrossings(crossings)...)
	return nil
}

// DropLot implements ledger.Balances.
func (s *Store) DropLot(ctx context.Context, g ledger.Grant) error {
	return s.writer.do(ctx, func(b *batch) error {
		s.books.change(b, g.Account, func(bk *book) {
			if bk.DropLot(g.ID) && g.Expired > 0 {
				crossings := ledger.Crossings(g.Alerts(), g.Expired, bk.Stored.Get(ledger.Sum{Kind: ledger.Credits}))
				s.emit(b, outbox.OfExpiry(g).AndCrossings(crossings)...)
			}
		})
		return nil
	})
}

// Sums implements ledger.Balances. It takes a turn at the writer, so as to tell only of what is stored.
func (s *Store) Sums(ctx context.Context, account string, names []ledger.Sum) (ledger.SumMap, error) {
	sums := make(ledger.SumMap)
	err := s.writer.do(ctx, func(b *batch) error {
		s.books.change(b, account, func(bk *book) {
			for _, name := range names {
				sums[name] = bk.Get(name)
			}
		})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return sums, nil
}
