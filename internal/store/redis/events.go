package redis

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

var (
	moveScript   = loadScript("move_events")
	depthsScript = loadScript("depths")
	leadScript   = loadScript("lead")

	errBadPosition = errors.New("not a position in a queue")
)

// A queue is a stream in each shard, so that an event commits with the change that it describes.
// An item's position is a shard's byte and then a stream ID.
func (s *Store) queueKey(sh shard.Shard, q outbox.Queue) string {
	return s.key(sh, queueName(q))
}

func queueName(q outbox.Queue) string { return "events:" + q.Sink + ":" + string(q.Lane) }

func (s *Store) eventsChannel() string { return s.opts.Prefix + ":events" }

// marks says, for each queue, which shards may have events, so that a relay reads no other shards.
type marks struct{ byQueue sync.Map }

func (m *marks) of(q outbox.Queue) *[shard.Count]atomic.Bool {
	marked, ok := m.byQueue.Load(q)
	if !ok {
		marked, _ = m.byQueue.LoadOrStore(q, new([shard.Count]atomic.Bool))
	}
	return marked.(*[shard.Count]atomic.Bool)
}

// eventsAnnounced takes in "<shard> <sink>", as outbox.lua sends it when a queue was empty.
func (s *Store) eventsAnnounced(payload string) {
	number, sink, _ := strings.Cut(payload, " ")
	if sh, err := strconv.ParseUint(number, 10, 8); err == nil {
		s.marks.of(outbox.Queue{Sink: sink, Lane: outbox.Pending})[sh].Store(true)
		s.router.Wake(sink)
	}
}

// withEvents gives a call, of a script that has outbox.lua, the events that it
// may write. drafts is called only if there is a sink.
func (s *Store) withEvents(c *call, drafts func() []outbox.Draft) *call {
	routes := s.router.Routes()
	if len(routes) == 0 {
		c.args = append(c.args, 0)
		return c
	}
	events := drafts()
	for _, draft := range events {
		c.args = append(c.args, string(draft.Type), draft.Body())
	}
	for _, route := range routes {
		var types strings.Builder
		for _, kind := range route.Types {
			types.WriteString(string(kind) + " ")
		}
		c.keys = append(c.keys, s.queueKey(c.shard, outbox.Queue{Sink: route.Name, Lane: outbox.Pending}))
		c.args = append(c.args, strconv.Itoa(int(c.shard))+" "+route.Name, types.String())
	}
	c.args = append(c.args, s.eventsChannel(), len(events), len(routes))
	c.events = events
	return c
}

// write runs a call from withEvents, and counts its events toward the backlog.
func (s *Store) write(ctx context.Context, c *call) error {
	err := s.link.do(ctx, c)
	if err == nil && c.text() == "ok" {
		for _, draft := range c.events {
			s.router.Written(draft)
		}
	}
	return err
}

// items reads the reply of an XRANGE.
func (c *call) items() (items []outbox.Item) {
	entries, _ := c.reply.([]any)
	for _, entry := range entries {
		pair, _ := entry.([]any)
		if len(pair) != 2 {
			continue
		}
		id, _ := pair[0].(string)
		var value string
		if field := (&call{reply: pair[1]}).texts(); len(field) > 0 {
			value = strings.Join(field[1:], "") // an entry has one field: its name, and then the event
		}
		items = append(items, outbox.Item{Position: string([]byte{byte(c.shard)}) + id, Value: []byte(value)})
	}
	return items
}

// NextEvents implements outbox.Store.
func (s *Store) NextEvents(ctx context.Context, q outbox.Queue, n int) ([]outbox.Item, error) {
	for {
		items, shardsRead, err := s.readMarked(ctx, q, n)
		if err != nil || len(items) > 0 || shardsRead < n {
			return items, err
		}
		// All of those shards were empty, and have lost their marks. Others may still have events.
	}
}

// readMarked reads up to n events from up to n of the marked shards. A shard that is empty loses its mark.
func (s *Store) readMarked(ctx context.Context, q outbox.Queue, n int) ([]outbox.Item, int, error) {
	// A mark is taken off before the read, so an event that comes after the read leaves a new mark.
	marked := s.marks.of(q)
	var shards []shard.Shard
	start := rand.N(shard.Count) // so that no shard is always last
	for i := 0; i < shard.Count && len(shards) < n; i++ {
		sh := shard.Shard((start + i) % shard.Count)
		if s.link.isUp(sh) && marked[sh].Swap(false) {
			shards = append(shards, sh)
		}
	}
	calls := make([]*call, len(shards))
	for i, sh := range shards {
		calls[i] = command(sh, "xrange", s.queueKey(sh, q), "-", "+", "count", n/len(shards))
	}
	answered, err := s.link.doEach(ctx, calls)

	var items []outbox.Item
	var empty [shard.Count]bool
	for _, c := range answered {
		found := c.items()
		items = append(items, found...)
		empty[c.shard] = len(found) == 0
	}
	for _, sh := range shards {
		if !empty[sh] {
			marked[sh].Store(true)
		}
	}
	return items, len(shards), err
}

// ListEvents implements outbox.Store.
func (s *Store) ListEvents(ctx context.Context, q outbox.Queue, after string, n int) ([]outbox.Item, error) {
	shards, from := allShards, "-"
	if after != "" {
		shards = allShards[after[0]:]
		from = "(" + after[1:]
	}
	var items []outbox.Item
	narrowed := false
	for len(shards) > 0 && len(items) < n {
		c := command(shards[0], "xrange", s.queueKey(shards[0], q), from, "+", "count", n-len(items))
		if err := s.link.do(ctx, c); err != nil {
			return nil, err
		}
		found := c.items()
		items = append(items, found...)
		shards, from = shards[1:], "-"
		// An empty shard suggests a short queue, which is not worth a round trip to every shard.
		if len(found) == 0 && !narrowed {
			shards, narrowed = s.shardsWithQueue(ctx, q, shards), true
		}
	}
	return items, nil
}

// shardsWithQueue leaves out the shards that have no stream for a queue. If a primary cannot
// tell, it leaves out none, so that a listing fails only when it reaches that primary.
func (s *Store) shardsWithQueue(ctx context.Context, q outbox.Queue, shards []shard.Shard) []shard.Shard {
	occupied, err := s.occupied(ctx, queueName(q))
	if err != nil {
		return shards
	}
	return slices.DeleteFunc(slices.Clone(shards), func(sh shard.Shard) bool { return !slices.Contains(occupied, sh) })
}

// byShard runs one call for each shard that has any of the items. start makes a shard's call, and argsOf
// gives the arguments that an item adds to it.
func (s *Store) byShard(
	ctx context.Context, items []outbox.Item, start func(shard.Shard) *call, argsOf func(id string, value []byte) []any,
) error {
	var callOf [shard.Count]*call
	var calls []*call
	for _, item := range items {
		if item.Position == "" {
			return errBadPosition
		}
		sh, id := shard.Shard(item.Position[0]), item.Position[1:]
		if callOf[sh] == nil {
			callOf[sh] = start(sh)
			calls = append(calls, callOf[sh])
		}
		callOf[sh].args = append(callOf[sh].args, argsOf(id, item.Value)...)
	}
	_, err := s.link.doEach(ctx, calls)
	return err
}

// RemoveEvents implements outbox.Store.
func (s *Store) RemoveEvents(ctx context.Context, q outbox.Queue, items []outbox.Item) error {
	return s.byShard(ctx, items,
		func(sh shard.Shard) *call { return command(sh, "xdel", s.queueKey(sh, q)) },
		func(id string, _ []byte) []any { return []any{id} })
}

// MoveEvents implements outbox.Store.
func (s *Store) MoveEvents(ctx context.Context, q outbox.Queue, lane outbox.Lane, items []outbox.Item) error {
	to := outbox.Queue{Sink: q.Sink, Lane: lane}
	err := s.byShard(ctx, items,
		func(sh shard.Shard) *call {
			return moveScript.call(sh, []string{s.queueKey(sh, q), s.queueKey(sh, to)})
		},
		func(id string, value []byte) []any { return []any{id, value} })
	if err == nil {
		for _, item := range items {
			s.marks.of(to)[item.Position[0]].Store(true)
		}
	}
	return err
}

// Depths implements outbox.Store. It marks the shards that have events, for
// NextEvents, in case an announcement was lost.
func (s *Store) Depths(ctx context.Context, sink string) ([]outbox.Depth, error) {
	var names []string
	for _, lane := range outbox.Lanes {
		names = append(names, queueName(outbox.Queue{Sink: sink, Lane: lane}))
	}
	shards, lookErr := s.occupied(ctx, names...)
	calls := make([]*call, len(shards))
	for i, sh := range shards {
		var keys []string
		for _, name := range names {
			keys = append(keys, s.key(sh, name))
		}
		calls[i] = depthsScript.call(sh, keys)
	}
	answered, err := s.link.doEach(ctx, calls)
	if lookErr != nil {
		err = lookErr
	}
	// On a Cluster, the depths on the other primaries are still worth having.
	if err != nil && s.opts.Mode != Cluster {
		return nil, err
	}
	depths := make([]outbox.Depth, len(outbox.Lanes))
	for _, c := range answered {
		parts := c.texts()
		if len(parts) != 2*len(outbox.Lanes) {
			return nil, c.unexpected()
		}
		for i, lane := range outbox.Lanes {
			length, first := integer(parts[2*i]), parts[2*i+1]
			if length > 0 {
				depths[i].Observe(length, []byte(first))
				s.marks.of(outbox.Queue{Sink: sink, Lane: lane})[c.shard].Store(true)
			}
		}
	}
	return depths, err
}

// Lead implements outbox.Store.
func (s *Store) Lead(ctx context.Context, sink, holder string, lease time.Duration) (bool, error) {
	// While a Cluster's primary is out, the lease is in the next shard whose primary is up.
	sh := shard.Of(sink)
	for tries := 1; tries < shard.Count && !s.link.isUp(sh); tries++ {
		sh++
	}
	c := leadScript.call(sh, []string{s.key(sh, "relay:"+sink)}, holder, lease.Milliseconds())
	if err := s.link.do(ctx, c); err != nil {
		return false, err
	}
	return c.text() == holder, nil
}
