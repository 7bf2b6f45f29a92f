package embedded

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// changeUnknown runs a job on the record of an operation whose outcome is unknown.
func (s *Store) changeUnknown(ctx context.Context, id idempotency.ID, run func(*batch, record) error) error {
	return s.change(ctx, &idempotency.Claim{ID: id}, 0, func(b *batch, r record) error {
		switch r.stateAt(b.now) {
		case 0:
			return idempotency.ErrNoOperation
		case idempotency.Unknown:
			return run(b, r)
		default:
			return idempotency.ErrOutcomeKnown
		}
	})
}

// UnknownOperation implements idempotency.Store.
func (s *Store) UnknownOperation(ctx context.Context, id idempotency.ID) (*idempotency.Record, error) {
	var rec *idempotency.Record
	err := s.changeUnknown(ctx, id, func(b *batch, r record) (err error) {
		rec, err = r.export(id, b.now)
		return err
	})
	if err != nil {
		return nil, err
	}
	return rec, nil
}

// ForgetOperation implements idempotency.Store.
func (s *Store) ForgetOperation(ctx context.Context, id idempotency.ID) error {
	audit := auditor(ctx)
	return s.changeUnknown(ctx, id, func(b *batch, r record) error {
		s.emitLapse(b, id, r)
		b.delete(openBucket, id[:])
		audit(b)
		return nil
	})
}

// ResolveOperation implements idempotency.Store.
func (s *Store) ResolveOperation(ctx context.Context, c *idempotency.Claim, ending idempotency.Settlement) error {
	audit := auditor(ctx)
	return s.changeUnknown(ctx, c.ID, func(b *batch, r record) error {
		if r.token != c.Replaces {
			return idempotency.ErrOutcomeKnown
		}
		s.emitLapse(b, c.ID, r)
		s.emit(b, outbox.OfOperation(c.ID, c.Token, &c.Operation, ending.Response))
		s.putDone(b, c.ID, record{
			state:     idempotency.Done,
			token:     c.Token,
			expires:   r.expires,
			operation: r.operation,
			response:  ending.Response.Encode(),
		})
		if charge := ending.Charge; charge != nil {
			// Only a hold can be charged, so the account gets a hold that takes nothing.
			h := charge.Hold
			s.books.change(b, h.Account, func(bk *book) { bk.Open(h.Token, ledger.OpenHold{}) })
			s.charge(b, *charge)
		}
		audit(b)
		return nil
	})
}

// openOf returns an account's operations that are running or unknown, and have not expired by a time.
func (s *Store) openOf(account string, now int64) (ids []idempotency.ID, err error) {
	first := idempotency.ID{byte(shard.Of(account))}
	err = s.eachOpen(first, func(id idempotency.ID, r record) (bool, error) {
		if id.Shard() != first.Shard() {
			return false, nil
		}
		if r.expires > now && idempotency.AccountOf(r.operation) == account {
			ids = append(ids, id)
		}
		return true, nil
	})
	return ids, err
}

// CountOpen implements idempotency.Store.
func (s *Store) CountOpen(_ context.Context, account string) (int, error) {
	ids, err := s.openOf(account, time.Now().UnixMilli())
	return len(ids), err
}

// eachOpen calls f for each record in openBucket from the given ID, until it returns false.
func (s *Store) eachOpen(from idempotency.ID, f func(idempotency.ID, record) (bool, error)) error {
	return s.db.snapshot(func(v *view) error {
		for id, value := range v.from(openBucket, string(from[:])) {
			r, err := decodeRecord(value)
			if err != nil {
				return err
			}
			if more, err := f(idempotency.ID(id), r); !more || err != nil {
				return err
			}
		}
		return nil
	}, openBucket)
}

// UnknownOperations implements idempotency.Store.
func (s *Store) UnknownOperations(
	_ context.Context, after idempotency.ID, n int,
) (page []idempotency.Record, err error) {
	now := time.Now().UnixMilli()
	err = s.eachOpen(after, func(id idempotency.ID, r record) (bool, error) {
		if id == after || r.expires <= now || r.stateAt(now) != idempotency.Unknown {
			return true, nil
		}
		rec, err := r.export(id, now)
		if err != nil {
			return false, err
		}
		page = append(page, *rec)
		return len(page) < n, nil
	})
	return page, err
}

// CountUnknown implements idempotency.Store.
func (s *Store) CountUnknown(_ context.Context, enough int) (n int, err error) {
	now := time.Now().UnixMilli()
	err = s.eachOpen(idempotency.ID{}, func(_ idempotency.ID, r record) (bool, error) {
		if r.expires > now && r.stateAt(now) == idempotency.Unknown {
			n++
		}
		return n < enough, nil
	})
	return n, err
}

// emitLapse writes the event that says that an outcome has become unknown, unless that has been written,
// and reports whether it did.
func (s *Store) emitLapse(b *batch, id idempotency.ID, r record) bool {
	if !r.owesLapseEvent(b.now) {
		return false
	}
	rec, err := r.export(id, b.now)
	if err != nil {
		return false
	}
	s.emit(b, outbox.OfOperation(id, r.token, &rec.Operation, nil))
	return true
}

// sweepOpen writes an event for each operation whose owner has gone, and deletes the unknown operations that
// have expired. Like expireDone, it leaves what it cannot do to its next run; the writer logs why.
func (s *Store) sweepOpen(ctx context.Context) {
	now := time.Now().UnixMilli()
	var due []idempotency.ID
	_ = s.eachOpen(idempotency.ID{}, func(id idempotency.ID, r record) (bool, error) {
		if r.expires <= now || r.owesLapseEvent(now) {
			due = append(due, id)
		}
		return len(due) < 10*expireBatch, nil
	})
	if len(due) == 0 {
		return
	}
	_ = s.writer.do(ctx, func(b *batch) error {
		for _, id := range due {
			r, err := decodeRecord(b.get(openBucket, id[:]))
			if err != nil {
				continue
			}
			if s.emitLapse(b, id, r) {
				r.leaseEnds = 0
				b.put(openBucket, id[:], r.encode())
			}
			if r.expires <= b.now {
				b.delete(openBucket, id[:])
			}
		}
		return nil
	})
}
