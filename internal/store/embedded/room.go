package embedded

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// dropBytes bounds the responses that one commit reads to drop their bodies, and so how long requests wait
// behind that commit.
const dropBytes = 8 << 20

// Holdings implements room.Store.
func (s *Store) Holdings() *room.Count { return &s.holdings }

// Fill implements room.Store.
func (s *Store) Fill(shard.Shard) room.Fill { return s.writer.space.fill(s.writer.maxSize.Load()) }

func (r record) counted() room.Record {
	return idempotency.Counted(r.operation, len(r.response), time.UnixMilli(r.expires))
}

// loadHoldings counts every record, so the count itself need not be stored.
func (s *Store) loadHoldings(v *view) {
	census, now := make(room.Census), time.Now()
	for _, in := range []bucket{openBucket, doneBucket} {
		for _, value := range v.from(in, "") {
			if r, err := decodeRecord(value); err == nil { // a damaged record is reported to whoever asks for it
				census.Add(r.counted(), now)
			}
		}
	}
	s.holdings.SetAll(census)
}

// countRecord counts a record that is no longer running, once the batch is committed.
func (s *Store) countRecord(b *batch, r record) {
	counted := r.counted()
	b.onCommit(func() { s.holdings.Add(counted, time.UnixMilli(b.now)) })
}

// recount reads an account's records again. Records that are stored meanwhile may be missed.
func (s *Store) recount(account string) error {
	open, err := s.openOf(account, 0)
	if err != nil {
		return err
	}
	census, now := make(room.Census), time.Now()
	done := s.done.keysIn(shard.Of(account))
	err = s.db.snapshot(func(v *view) error {
		add := func(value []byte) {
			if r, err := decodeRecord(value); err == nil && r.state != idempotency.Running {
				census.Add(r.counted(), now)
			}
		}
		for _, id := range open {
			add(v.get(openBucket, id[:]))
		}
		for _, key := range done {
			add(v.get(doneBucket, key))
		}
		return nil
	}, openBucket, doneBucket)
	if err != nil {
		return err
	}
	for _, owner := range room.OwnersOf(account) {
		s.holdings.Set(owner, census[owner])
	}
	return nil
}

// DropResponses implements room.Store.
func (s *Store) DropResponses(ctx context.Context, account string) (all room.Dropped, err error) {
	keys, err := s.doneOf(account)
	if err != nil {
		return all, err
	}
	for len(keys) > 0 {
		var dropped room.Dropped
		var read int
		err := s.writer.do(ctx, func(b *batch) error {
			dropped, read = dropBodies(b, keys[:min(len(keys), expireBatch)])
			return nil
		})
		if err != nil {
			return all, err
		}
		all.Responses += dropped.Responses
		all.Bytes += dropped.Bytes
		keys = keys[read:]
	}
	return all, s.recount(account)
}

// dropBodies goes through some of the first keys, and returns how many.
func dropBodies(b *batch, keys [][]byte) (dropped room.Dropped, read int) {
	for bytes := 0; read < len(keys) && bytes < dropBytes; read++ {
		r, _ := decodeRecord(b.get(doneBucket, keys[read])) // a record that has expired meanwhile has no body
		bytes += len(r.response)
		if withoutBody, ok := idempotency.DropBody(r.response); ok {
			dropped.Responses++
			dropped.Bytes += int64(len(r.response) - len(withoutBody))
			r.response = withoutBody
			b.put(doneBucket, keys[read], r.encode())
		}
	}
	return dropped, read
}
