package embedded

import (
	"bytes"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// eventBucket holds a bucket for each queue, of entries by sequence number.
const eventBucket bucket = "events"

func queueBucket(q outbox.Queue) bucket { return eventBucket + bucket("/"+q.Sink+":"+string(q.Lane)) }

// queueCounts holds the length of each queue, which could otherwise only be counted entry
// by entry. It belongs to the writer.
type queueCounts map[bucket]int64

func (c *queueCounts) load(v *view) {
	*c = make(queueCounts)
	for _, queue := range v.inside(eventBucket) {
		for range v.from(queue, "") {
			(*c)[queue]++
		}
	}
}

func (c queueCounts) add(b *batch, queue bucket, n int64) {
	c[queue] += n
	b.onFailure(func() { c[queue] -= n })
}

// emit writes events for the sinks that want them.
func (s *Store) emit(b *batch, drafts ...outbox.Draft) {
	for _, draft := range drafts {
		s.emitOne(b, draft)
	}
}

func (s *Store) emitOne(b *batch, draft outbox.Draft) {
	var entry []byte
	for _, route := range b.routes {
		if !route.Wants(draft.Type) {
			continue
		}
		if entry == nil {
			entry = outbox.NewEntry(draft.Type, draft.Body())
			b.onCommit(func() { s.router.Written(draft) })
		}
		s.push(b, outbox.Queue{Sink: route.Name, Lane: outbox.Pending}, entry)
	}
}

func (s *Store) push(b *batch, q outbox.Queue, entry []byte) {
	queue := queueBucket(q)
	b.put(queue, b.nextKey(queue), entry)
	s.queued.add(b, queue, 1)
	b.onCommit(func() { s.router.Wake(q.Sink) })
}

// NextEvents implements outbox.Store.
func (s *Store) NextEvents(ctx context.Context, q outbox.Queue, n int) ([]outbox.Item, error) {
	return s.ListEvents(ctx, q, "", n)
}

// ListEvents implements outbox.Store.
func (s *Store) ListEvents(_ context.Context, q outbox.Queue, after string, n int) (items []outbox.Item, err error) {
	err = s.db.read(func(v *view) error {
		for key, value := range v.under(queueBucket(q), "", after) {
			if len(items) == n {
				break
			}
			items = append(items, outbox.Item{Position: string(key), Value: bytes.Clone(value)})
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
		queue := queueBucket(q)
		var removed int64
		for _, item := range items {
			if item.Position == sequenceKey || b.get(queue, []byte(item.Position)) == nil {
				continue
			}
			b.delete(queue, []byte(item.Position))
			removed++
			if to != "" {
				s.push(b, outbox.Queue{Sink: q.Sink, Lane: to}, item.Value)
			}
		}
		s.queued.add(b, queue, -removed)
		return nil
	})
}

// Depths implements outbox.Store. It takes a turn at the writer, since only there do the counts match the queues.
func (s *Store) Depths(ctx context.Context, sink string) ([]outbox.Depth, error) {
	var depths []outbox.Depth
	err := s.writer.do(ctx, func(b *batch) error {
		depths = make([]outbox.Depth, len(outbox.Lanes))
		for i, lane := range outbox.Lanes {
			queue := queueBucket(outbox.Queue{Sink: sink, Lane: lane})
			for _, first := range b.from(queue, "") {
				depths[i].Observe(s.queued[queue], first)
				break
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return depths, nil
}

// Lead implements outbox.Store. One process has the file, and runs one relay for each sink.
func (s *Store) Lead(context.Context, string, string, time.Duration) (bool, error) { return true, nil }
