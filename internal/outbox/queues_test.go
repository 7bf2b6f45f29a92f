package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// memoryStore is a Store in memory, which several nodes can share.
type memoryStore struct {
	mu     sync.Mutex
	queues map[Queue][]Item
	pushed int
	leases map[string]lease
	// reads counts the calls of ListEvents for each lane.
	reads map[Lane]int
}

type lease struct {
	holder string
	until  time.Time
}

func newMemoryStore() *memoryStore {
	return &memoryStore{queues: make(map[Queue][]Item), leases: make(map[string]lease), reads: make(map[Lane]int)}
}

func (s *memoryStore) push(q Queue, value []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pushed++
	s.queues[q] = append(s.queues[q], Item{fmt.Sprintf("%08d", s.pushed), value})
}

// remove reports whether the item was in the queue.
func (s *memoryStore) remove(q Queue, item Item) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := len(s.queues[q])
	s.queues[q] = slices.DeleteFunc(s.queues[q], func(stored Item) bool { return stored.Position == item.Position })
	return len(s.queues[q]) < before
}

func (s *memoryStore) NextEvents(ctx context.Context, q Queue, n int) ([]Item, error) {
	return s.ListEvents(ctx, q, "", n)
}

func (s *memoryStore) ListEvents(_ context.Context, q Queue, after string, n int) (items []Item, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reads[q.Lane]++
	for _, item := range s.queues[q] {
		if item.Position > after && len(items) < n {
			items = append(items, item)
		}
	}
	return items, nil
}

func (s *memoryStore) RemoveEvents(_ context.Context, q Queue, items []Item) error {
	for _, item := range items {
		s.remove(q, item)
	}
	return nil
}

func (s *memoryStore) MoveEvents(_ context.Context, q Queue, to Lane, items []Item) error {
	for _, item := range items {
		if s.remove(q, item) {
			s.push(Queue{q.Sink, to}, item.Value)
		}
	}
	return nil
}

func (s *memoryStore) Depths(_ context.Context, sink string) ([]Depth, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	depths := make([]Depth, len(Lanes))
	for i, lane := range Lanes {
		if items := s.queues[Queue{sink, lane}]; len(items) > 0 {
			depths[i].Observe(int64(len(items)), items[0].Value)
		}
	}
	return depths, nil
}

func (s *memoryStore) Lead(_ context.Context, sink, holder string, length time.Duration) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if current := s.leases[sink]; current.holder != holder && time.Now().Before(current.until) {
		return false, nil
	}
	s.leases[sink] = lease{holder, time.Now().Add(length)}
	return length > 0, nil
}

// lanes returns how many events of a sink are pending, retrying and dead.
func (s *memoryStore) lanes(sink string) [3]int64 {
	depths, _ := s.Depths(context.Background(), sink)
	return [3]int64{depths[0].Count, depths[1].Count, depths[2].Count}
}

// cutOff is a store in which a node can neither renew its lease nor give it up, from a time on.
type cutOff struct {
	Store
	from time.Time
}

func (s cutOff) Lead(ctx context.Context, sink, holder string, length time.Duration) (bool, error) {
	if !time.Now().Before(s.from) {
		return false, errors.New("the store cannot be reached")
	}
	return s.Store.Lead(ctx, sink, holder, length)
}
