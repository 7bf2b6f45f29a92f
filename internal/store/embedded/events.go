package embedded

import (
	"bytes"
	"context"
	"encoding/binary"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// eventBucket holds a bucket for each queue, of entries by sequence number.
var eventBucket = []byte("events")

func queueName(q outbox.Queue) string { return q.Sink + ":" + string(q.Lane) }

// queueCounts holds the length of each queue, which bbolt could only count page by page.
type queueCounts struct {
	mu sync.Mutex
	of map[string]int64
}

func (c *queueCounts) load(tx *bolt.Tx) error {
	c.of = make(map[string]int64)
	queues := tx.Bucket(eventBucket)
	return queues.ForEachBucket(func(name []byte) error {
		c.of[string(name)] = int64(queues.Bucket(name).Stats().KeyN)
		return nil
	})
}

func (c *queueCounts) add(q outbox.Queue, n int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.of[queueName(q)] += n
	return c.of[queueName(q)]
}

// emit writes an event for the sinks that want it.
func (s *Store) emit(b *batch, draft outbox.Draft) {
	var entry []byte
	for _, route := range b.routes {
		if !route.Wants(draft.Type) {
			continue
		}
		if entry == nil {
			entry = outbox.NewEntry(draft.Type, draft.Body())
			b.onCommit(func() { s.router.Written(draft.Type) })
		}
		s.push(b, outbox.Queue{Sink: route.Name, Lane: outbox.Pending}, entry)
	}
}

func (s *Store) push(b *batch, q outbox.Queue, entry []byte) {
	bucket, err := b.tx.Bucket(eventBucket).CreateBucketIfNotExists([]byte(queueName(q)))
	var sequence uint64
	if err == nil {
		sequence, err = bucket.NextSequence()
	}
	if err != nil {
		b.err = err
		return
	}
	bucket.FillPercent = 1
	b.put(bucket, binary.BigEndian.AppendUint64(nil, sequence), entry)
	b.onCommit(func() {
		s.queued.add(q, 1)
		s.router.Wake(q.Sink)
	})
}

// NextEvents implements outbox.Store.
func (s *Store) NextEvents(ctx context.Context, q outbox.Queue, n int) ([]outbox.Item, error) {
	return s.ListEvents(ctx, q, "", n)
}

// ListEvents implements outbox.Store.
func (s *Store) ListEvents(_ context.Context, q outbox.Queue, after string, n int) (items []outbox.Item, err error) {
	err = s.db.View(func(tx *bolt.Tx) error {
		if bucket := tx.Bucket(eventBucket).Bucket([]byte(queueName(q))); bucket != nil {
			c := bucket.Cursor()
			for k, v := c.Seek([]byte(after + "\x00")); k != nil && len(items) < n; k, v = c.Next() {
				items = append(items, outbox.Item{Position: string(k), Value: bytes.Clone(v)})
			}
		}
		return nil
	})
	return items, err
}

// RemoveEvents implements outbox.Store.
func (s *Store) RemoveEvents(ctx context.Context, q outbox.Queue, items []outbox.Item) error {
	return s.MoveEvents(ctx, q, "", items)
}

// MoveEvents implements outbox.Store. With no lane, it only removes them.
func (s *Store) MoveEvents(ctx context.Context, q outbox.Queue, to outbox.Lane, items []outbox.Item) error {
	if len(items) == 0 {
		return nil
	}
	return s.writer.do(ctx, func(b *batch) error {
		bucket := b.tx.Bucket(eventBucket).Bucket([]byte(queueName(q)))
		var removed int64
		for _, item := range items {
			if bucket == nil || bucket.Get([]byte(item.Position)) == nil {
				continue
			}
			b.delete(bucket, []byte(item.Position))
			if removed++; to != "" {
				s.push(b, outbox.Queue{Sink: q.Sink, Lane: to}, item.Value)
			}
		}
		b.onCommit(func() { s.queued.add(q, -removed) })
		return nil
	})
}

// Depths implements outbox.Store.
func (s *Store) Depths(ctx context.Context, sink string) ([]outbox.Depth, error) {
	depths := make([]outbox.Depth, len(outbox.Lanes))
	for i, lane := range outbox.Lanes {
		q := outbox.Queue{Sink: sink, Lane: lane}
		first, err := s.NextEvents(ctx, q, 1)
		if err != nil {
			return nil, err
		}
		if len(first) > 0 {
			depths[i].Observe(s.queued.add(q, 0), first[0].Value)
		}
	}
	return depths, nil
}

// Lead implements outbox.Store. One process has the file, and runs one relay for each sink.
func (s *Store) Lead(context.Context, string, string, time.Duration) (bool, error) { return true, nil }
