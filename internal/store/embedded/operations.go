package embedded

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// expireBatch bounds the records that one commit expires, and so how long
// requests wait behind it.
const expireBatch = 500

// find returns the live record of an operation, which has no state if there is none.
func (s *Store) find(b *batch, id idempotency.ID) (record, error) {
	var value []byte
	if expires := max(b.settled[id], s.done.get(id)); expires > b.now {
		value = b.get(doneBucket, doneKey(id, expires))
	} else {
		value = b.get(openBucket, id[:])
		if value == nil {
			return record{}, nil
		}
	}
	r, err := decodeRecord(value)
	if err != nil || r.expires <= b.now {
		return record{}, err
	}
	return r, nil
}

// change runs a job on the live record of a claim's operation. The job stores a response of responseBytes, or none.
func (s *Store) change(
	ctx context.Context, c *idempotency.Claim, responseBytes int, run func(*batch, record) error,
) error {
	return s.writer.doFor(ctx, c.Owner, responseBytes, func(b *batch) error {
		r, err := s.find(b, c.ID)
		if err != nil {
			return s.writer.report(err)
		}
		return run(b, r)
	})
}

// readDone returns a finished operation without a turn at the writer, or nil.
func (s *Store) readDone(id idempotency.ID) (rec *idempotency.Record) {
	expires, now := s.done.get(id), time.Now().UnixMilli()
	if expires <= now {
		return nil
	}
	// On any failure the writer looks again, and reports it.
	_ = s.db.read(func(v *view) error {
		r, err := decodeRecord(v.get(doneBucket, doneKey(id, expires)))
		if err == nil {
			rec, err = r.export(id, now)
		}
		return err
	})
	return rec
}

func putRunning(b *batch, c *idempotency.Claim, operation []byte) {
	leaseEnds := b.now + c.Lease.Milliseconds()
	r := record{idempotency.Running, c.Token, leaseEnds, leaseEnds + c.TTL.Milliseconds(), operation, nil}
	b.put(openBucket, c.ID[:], r.encode())
}

// Claim implements idempotency.Store.
func (s *Store) Claim(ctx context.Context, c *idempotency.Claim) (*idempotency.Record, error) {
	if rec := s.readDone(c.ID); rec != nil {
		return rec, nil
	}
	var holder *idempotency.Record
	operation := c.EncodedOperation()
	err := s.change(ctx, c, 0, func(b *batch, r record) (err error) {
		holder = nil
		switch {
		case r.state == idempotency.Running && r.token == c.Token:
		case r.state == 0 || r.stateAt(b.now) == idempotency.Unknown && r.token == c.Replaces:
			if c.OnlyRead {
				return idempotency.ErrNoOperation
			}
			if b.wasErased(c.Generation) {
				return erasure.Refusal()
			}
			if err := b.admit(); err != nil {
				return err
			}
		default:
			holder, err = r.export(c.ID, b.now)
			return err
		}
		s.emitLapse(b, c.ID, r)
		putRunning(b, c, operation)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return holder, nil
}

// Renew implements idempotency.Store.
func (s *Store) Renew(ctx context.Context, c *idempotency.Claim) error {
	return s.change(ctx, c, 0, func(b *batch, r record) error {
		if r.state != idempotency.Running || r.token != c.Token {
			return idempotency.ErrNotOwner
		}
		putRunning(b, c, r.operation)
		return nil
	})
}

// Settle implements idempotency.Store.
func (s *Store) Settle(ctx context.Context, c *idempotency.Claim, ending idempotency.Settlement) error {
	settled := record{state: idempotency.Unknown, token: c.Token, operation: c.EncodedOperation()}
	if ending.Response != nil {
		settled.state, settled.response = idempotency.Done, ending.Response.Encode()
	}
	return s.change(ctx, c, len(settled.response), func(b *batch, r record) error {
		switch {
		case r.state != 0 && r.token != c.Token:
			return idempotency.ErrNotOwner
		case r.state == idempotency.Done || r.state == settled.state || r.state == 0 && b.wasErased(c.Generation):
			return nil
		}
		lapseWasEmitted := r.state != 0 && r.leaseEnds == 0
		if len(b.routes) > 0 && (ending.Response != nil || !lapseWasEmitted) {
			s.emit(b, outbox.OfOperation(c.ID, c.Token, &c.Operation, ending.Response))
		}
		settled.expires = b.now + c.TTL.Milliseconds()
		if settled.state == idempotency.Done {
			s.putDone(b, c.ID, settled)
		} else {
			b.put(openBucket, c.ID[:], settled.encode())
			s.countRecord(b, settled)
		}
		if ending.Charge != nil {
			s.charge(b, *ending.Charge)
		}
		return nil
	})
}

func (s *Store) putDone(b *batch, id idempotency.ID, r record) {
	if b.settled == nil {
		b.settled = make(map[idempotency.ID]int64)
		b.onCommit(func() { s.done.add(b.settled) })
	}
	b.settled[id] = r.expires
	b.put(doneBucket, doneKey(id, r.expires), r.encode())
	s.countRecord(b, r)
	b.delete(openBucket, id[:])
}

// Release implements idempotency.Store. Jobs run in order, so no claim can land after it.
func (s *Store) Release(ctx context.Context, c *idempotency.Claim) error {
	return s.change(ctx, c, 0, func(b *batch, r record) error {
		if r.state == idempotency.Running && r.token == c.Token {
			b.delete(openBucket, c.ID[:])
		}
		return nil
	})
}

// expireDone deletes finished operations that have expired.
func (s *Store) expireDone(ctx context.Context) {
	for ctx.Err() == nil {
		var keys [][]byte
		err := s.writer.do(ctx, func(b *batch) error {
			keys = b.keysWhile(doneBucket, expireBatch, func(key []byte) bool {
				_, expires := splitDoneKey(key)
				return expires <= b.now
			})
			for _, key := range keys {
				b.delete(doneBucket, key)
			}
			b.onCommit(func() { s.done.remove(keys) })
			return nil
		})
		if err != nil || len(keys) < expireBatch {
			return
		}
	}
}
