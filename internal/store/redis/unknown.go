package redis

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

const (
	sweepEvery = 5 * time.Second
	// With no sink to tell, a sweep only tidies, and is made this many times less often.
	tidyEvery = 120
	// belowUnknown bounds the ranks of running operations: see operation.lua.
	belowUnknown = "(1e13"
)

var (
	surveyScript = loadScript("clock", "survey")
	lapseScript  = loadScript("clock", "digits", "outbox", "operation", "lapse")
)

// survey is a reply of survey.lua.
type survey struct {
	count        int
	unknown, due []idempotency.ID
}

// survey looks at the open operations of some shards. With an error, it leaves out those
// of a primary that is out.
func (s *Store) survey(ctx context.Context, shards []shard.Shard, list bool) (all survey, err error) {
	calls := make([]*call, len(shards))
	for i, sh := range shards {
		calls[i] = surveyScript.call(sh, []string{s.key(sh, "open")}, list)
	}
	answered, err := s.link.doEach(ctx, calls)
	for _, c := range answered {
		lists := c.lists()
		if len(lists) != 3 {
			return all, c.unexpected()
		}
		count, _ := c.reply.([]any)[0].(int64)
		all.count += int(count)
		all.unknown, all.due = appendIDs(all.unknown, lists[1]), appendIDs(all.due, lists[2])
	}
	return all, err
}

func appendIDs(ids []idempotency.ID, members []string) []idempotency.ID {
	for _, member := range members {
		if len(member) == len(idempotency.ID{}) {
			ids = append(ids, idempotency.ID([]byte(member)))
		}
	}
	return ids
}

// sweep tells of the operations whose leases lapse, and drops those that expire from the
// list of open ones, until ctx ends. What fails is left to its next round.
func (s *Store) sweep(ctx context.Context) {
	round := 0
	background.Every(ctx, sweepEvery, func() {
		if round++; round%tidyEvery == 0 {
			_, _ = s.CountUnknown(longwork.Context(ctx), math.MaxInt)
		} else if len(s.router.Routes()) > 0 {
			s.sweepOpen(ctx)
		}
	})
}

func (s *Store) sweepOpen(ctx context.Context) {
	shards, _ := s.occupied(ctx, "open")
	found, _ := s.survey(ctx, s.withLeases(ctx, shards), false)
	_, _ = s.emitDueLapses(ctx, found.due, len(found.due))
}

// withLeases returns those of the shards that have an operation which could lapse. That
// takes one command for each, where a survey takes five.
func (s *Store) withLeases(ctx context.Context, shards []shard.Shard) (running []shard.Shard) {
	calls := make([]*call, len(shards))
	for i, sh := range shards {
		calls[i] = command(sh, "zcount", s.key(sh, "open"), 0, belowUnknown)
	}
	answered, _ := s.link.doEach(ctx, calls) // the others wait for the next round
	for _, c := range answered {
		if c.integer() > 0 {
			running = append(running, c.shard)
		}
	}
	return running
}

// emitDueLapses is emitLapses for any number, shard by shard. It returns how many are unknown,
// and stops at enough.
func (s *Store) emitDueLapses(ctx context.Context, due []idempotency.ID, enough int) (n int, err error) {
	for len(due) > 0 && n < enough {
		end := 1
		for end < len(due) && due[end].Shard() == due[0].Shard() {
			end++
		}
		unknown, tellErr := s.emitLapses(ctx, due[:end]...)
		n, due, err = n+len(unknown), due[end:], cmp.Or(err, tellErr)
	}
	return n, err
}

// emitLapses returns those of the operations that are unknown. It writes the event of each
// whose lease has lapsed with none.
func (s *Store) emitLapses(ctx context.Context, ids ...idempotency.ID) ([]idempotency.Record, error) {
	lapsed, err := s.unknownAmong(ctx, ids)
	if err != nil {
		return nil, err
	}
	calls := make([]*call, len(lapsed))
	for i, rec := range lapsed {
		calls[i] = s.withEvents(s.operationCall(lapseScript, rec.ID, nil, rec.Token[:]), func() []outbox.Draft {
			return []outbox.Draft{outbox.OfOperation(rec.ID, rec.Token, &rec.Operation, nil)}
		})
	}
	return lapsed, s.link.do(ctx, calls...)
}

// rerank finds the unknown operations that the first release has ranked among the running
// ones, by when they expire. That puts them on top, so where the top one is running there are none.
func (s *Store) rerank(ctx context.Context, shards []shard.Shard) error {
	for _, most := range []int{1, -1} {
		calls := make([]*call, len(shards))
		for i, sh := range shards {
			calls[i] = command(sh, "zrevrangebyscore", s.key(sh, "open"), belowUnknown, 0, "limit", 0, most)
		}
		if err := s.link.do(ctx, calls...); err != nil {
			return err
		}
		var ids []idempotency.ID
		for _, c := range calls {
			ids = appendIDs(ids, c.texts())
		}
		shards = nil
		for batch := range slices.Chunk(ids, shard.Count) {
			unknown, err := s.unknownAmong(ctx, batch)
			if err != nil {
				return err
			}
			for _, rec := range unknown {
				shards = append(shards, rec.ID.Shard())
			}
		}
	}
	return nil
}

// CountUnknown implements idempotency.Store. It reads one record in each shard that has running
// operations, and those that have become unknown since the last count or sweep.
func (s *Store) CountUnknown(ctx context.Context, enough int) (int, error) {
	shards, err := s.occupied(ctx, "open")
	if err = cmp.Or(err, s.rerank(ctx, shards)); err != nil {
		return 0, err
	}
	found, err := s.survey(ctx, shards, false)
	if err != nil {
		return 0, err
	}
	lapsed, err := s.emitDueLapses(ctx, found.due, enough-found.count)
	return found.count + lapsed, err
}

// UnknownOperations implements idempotency.Store. It reads shards in order until the page is full.
func (s *Store) UnknownOperations(ctx context.Context, after idempotency.ID, n int) (page []idempotency.Record, err error) {
	shards, err := s.occupied(ctx, "open")
	if err != nil {
		return nil, err
	}
	from, _ := slices.BinarySearch(shards, after.Shard())
	for shards, step := shards[from:], 1; len(shards) > 0 && len(page) < n; step = min(2*step, len(shards)) {
		if err := s.rerank(ctx, shards[:step]); err != nil {
			return nil, err
		}
		found, err := s.survey(ctx, shards[:step], true)
		if err != nil {
			return nil, err
		}
		shards = shards[step:]
		ids := slices.DeleteFunc(slices.Concat(found.unknown, found.due), func(id idempotency.ID) bool { return bytes.Compare(id[:], after[:]) <= 0 })
		slices.SortFunc(ids, func(a, b idempotency.ID) int { return bytes.Compare(a[:], b[:]) })
		for len(ids) > 0 && len(page) < n {
			batch := ids[:min(len(ids), max(n-len(page), 16))]
			records, err := s.unknownAmong(ctx, batch)
			if err != nil {
				return nil, err
			}
			page, ids = append(page, records...), ids[len(batch):]
		}
	}
	return page[:min(len(page), n)], nil
}

func (s *Store) unknownAmong(ctx context.Context, ids []idempotency.ID) ([]idempotency.Record, error) {
	calls := make([]*call, len(ids))
	for i, id := range ids {
		calls[i] = s.operationCall(inspectScript, id, nil)
	}
	if err := s.link.do(ctx, calls...); err != nil {
		return nil, err
	}
	var records []idempotency.Record
	for i, c := range calls {
		if c.reply == nil {
			continue
		}
		rec, err := decodeRecord(ids[i], c.texts())
		if err != nil {
			return nil, err
		}
		records = append(records, *rec)
	}
	return records, nil
}
