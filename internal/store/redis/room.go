package redis

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

const (
	// roomTurn is how often a node sees whether it has anything to share or to measure.
	roomTurn           = 200 * time.Millisecond
	sweepHoldingsEvery = time.Minute

	// An empty Redis takes leastMaxMemory, so a smaller limit leaves nothing to share.
	leastMaxMemory = 1 << 20
)

// pace is how often a node reads the fleet's count and Redis's memory, and shares even its small additions.
type pace struct{ read, shareAll time.Duration }

var (
	boundedPace = pace{read: time.Second, shareAll: 15 * time.Second}
	// With neither maxmemory nor max_stored, only health needs the count, and brings it up to date itself.
	unboundedPace = pace{read: time.Minute, shareAll: 5 * time.Minute}
)

// gauge is a primary's memory: as it was last measured, and what this node has stored there since.
type gauge struct {
	measured room.Fill
	added    atomic.Int64
}

// Holdings implements room.Store.
func (s *Store) Holdings() *room.Count { return &s.holdings.count }

// Fill implements room.Store. An account lies on one primary, so its share is of that primary's memory.
func (s *Store) Fill(sh shard.Shard) room.Fill {
	g := s.gauges[sh].Load()
	if g == nil {
		return room.Fill{}
	}
	return room.Fill{Used: g.measured.Used + g.added.Load(), Size: g.measured.Size}
}

// SetPlans gives the plans to the catalog, and to the count of what accounts store.
func (s *Store) SetPlans(plans *plan.Set) {
	s.Catalog.SetPlans(plans)
	least := plans.LeastMaxStored()
	before := s.holdings.leastBound.Swap(least)
	if before == 0 && least > 0 {
		s.recounts.want(time.Now()) // a node of an earlier release may have stored records until now
	}
}

// countRecord counts a record that this node has stored, for a request that began at a time.
func (s *Store) countRecord(id idempotency.ID, r room.Record, began time.Time) {
	s.holdings.add(r, began)
	if g := s.gauges[id.Shard()].Load(); g != nil {
		g.added.Add(room.AtMost(r.Bytes()))
	}
}

// measureMemory gives each primary a new gauge. A primary that does not answer keeps its last gauge.
func (s *Store) measureMemory(ctx context.Context) {
	var calls []*call
	for _, sh := range s.link.primaries() {
		calls = append(calls, command(sh, "info", "memory"))
	}
	addedBefore := make(map[*gauge]int64)
	for g := range s.eachGauge {
		addedBefore[g] = g.added.Load()
	}
	answered, _ := s.link.doEach(ctx, calls)
	for _, c := range answered {
		g := &gauge{measured: fillOf(c.text())}
		srv := s.link.routes[c.shard].Load()
		if old := s.gauges[c.shard].Load(); old != nil {
			g.added.Store(old.added.Load() - addedBefore[old]) // the answer may lack what was added since the question
		}
		for sh := range s.gauges {
			if s.link.routes[sh].Load() == srv {
				s.gauges[sh].Store(g)
			}
		}
	}
}

// fillOf reads the memory section of INFO.
func fillOf(info string) room.Fill {
	number := func(name string) int64 {
		_, rest, _ := strings.Cut(info, "\n"+name+":")
		digits, _, _ := strings.Cut(rest, "\r")
		return integer(digits)
	}
	fill := room.Fill{Used: number("used_memory") - number("mem_not_counted_for_evict"), Size: number("maxmemory")}
	if fill.Size < leastMaxMemory {
		fill.Size = 0
	}
	return fill
}

// eachGauge gives the gauge of each primary that has been measured.
func (s *Store) eachGauge(yield func(*gauge) bool) {
	for _, sh := range s.link.primaries() {
		if g := s.gauges[sh].Load(); g != nil && !yield(g) {
			return
		}
	}
}

// pace returns the pace that is called for now.
func (s *Store) pace() pace {
	bounded := s.holdings.leastBound.Load() > 0
	for g := range s.eachGauge {
		size, added := g.measured.Size, g.added.Load()
		if size > 0 && added > size/100 {
			return pace{read: 0, shareAll: boundedPace.shareAll} // it is filling fast, so read at every turn
		}
		bounded = bounded || size > 0 || added > leastMaxMemory // in case maxmemory has just been set
	}
	if bounded {
		return boundedPace
	}
	return unboundedPace
}

// readRoom leaves its failures to the link's log, and to its next run.
func (s *Store) readRoom(ctx context.Context) {
	s.measureMemory(ctx)
	_ = s.holdings.follow(ctx)
}

// keepRoom shares and reads the count until ctx ends. What fails is left to a later turn.
func (s *Store) keepRoom(ctx context.Context) {
	read, sharedAll, swept := time.Now(), time.Now(), time.Now()
	background.Every(ctx, roomTurn, func() {
		now := time.Now()
		every := s.pace()
		all := now.Sub(sharedAll) >= every.shareAll
		if s.link.isUp(0) {
			err := s.holdings.share(ctx, all)
			if err == nil && all {
				sharedAll = now
			}
		}
		if now.Sub(read) >= every.read {
			s.readRoom(ctx)
			read = now
		}
		if now.Sub(swept) >= sweepHoldingsEvery {
			_ = s.holdings.sweep(ctx)
			s.byPlaceholder.count.Sweep(now)
			swept = now
		}
	})
}

// startRoom reads the count, and waits a moment for a store that has none to be counted.
func (s *Store) startRoom(ctx context.Context) {
	s.holdings.store = s
	s.holdings.unshared = make(map[string]*addition)
	s.holdings.recounted.Store(-1)
	s.readRoom(ctx)
	counted := make(chan struct{})
	s.background.Go(func() { s.keepRoom(ctx) })
	s.background.Go(func() {
		s.recountIfDue(ctx)
		close(counted)
		background.Every(ctx, recountTurn, func() { s.recountIfDue(ctx) })
	})
	select {
	case <-counted:
	case <-time.After(firstRecountWait):
	}
}

// setHoldings replaces what an account holds with what a census has found of it.
func (s *Store) setHoldings(ctx context.Context, account string, found room.Census) error {
	census := make(room.Census)
	for _, owner := range room.OwnersOf(account) {
		census[owner] = found[owner]
	}
	return s.holdings.replace(ctx, census)
}

var dropBodyScript = loadScript("drop_body")

// dropBytes bounds the responses that are fetched at once to drop their bodies.
const dropBytes = 1 << 20

// DropResponses implements room.Store.
func (s *Store) DropResponses(ctx context.Context, account string) (dropped room.Dropped, err error) {
	remaining := make(room.Census)
	err = s.eachOwned(ctx, account, func(ids []idempotency.ID) error {
		records, err := s.measureRecords(ctx, ids)
		if err != nil {
			return err
		}
		// The largest goes first, since the first call of a batch decides how long the batch may take.
		slices.SortFunc(records, func(a, b measuredRecord) int { return b.Length - a.Length })
		for len(records) > 0 {
			batch := records[:dropBatchLength(records)]
			records = records[len(batch):]
			if err := s.dropBodies(ctx, batch, &dropped); err != nil {
				return err
			}
			for _, r := range batch {
				remaining.Add(r.Record, time.Now())
			}
		}
		return nil
	})
	if err != nil {
		return dropped, err
	}
	s.measureMemory(ctx)
	return dropped, s.setHoldings(ctx, account, remaining)
}

// dropBatchLength returns how many of the first records fit in dropBytes, but at least one.
func dropBatchLength(records []measuredRecord) int {
	n, bytes := 1, records[0].Length
	for n < len(records) && bytes+records[n].Length <= dropBytes {
		bytes += records[n].Length
		n++
	}
	return n
}

// dropBodies adds what it has dropped to a total, and takes that from each record's length.
func (s *Store) dropBodies(ctx context.Context, records []measuredRecord, total *room.Dropped) error {
	reads := make([]*call, len(records))
	for i, r := range records {
		reads[i] = command(r.id.Shard(), "hmget", s.operationKey(r.id), "t", "r")
		reads[i].responseBytes = r.Length
	}
	if err := s.link.do(ctx, reads...); err != nil {
		return err
	}
	var drops []*call
	for i, c := range reads {
		parts := c.texts()
		if len(parts) != 2 {
			return c.unexpected()
		}
		token, response := parts[0], parts[1]
		withoutBody, ok := idempotency.DropBody([]byte(response))
		if !ok {
			continue
		}
		keys := []string{s.operationKey(records[i].id)}
		drops = append(drops, dropBodyScript.call(c.shard, keys, token, withoutBody))
		freed := len(response) - len(withoutBody)
		records[i].Length -= freed
		total.Responses++
		total.Bytes += int64(freed)
	}
	return errors.Join(s.link.doInWaves(ctx, durably(drops)), ctx.Err())
}
