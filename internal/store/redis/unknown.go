package redis

import (
	"bytes"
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
	// With no sink for its events, a sweep only tidies, and is made this many times less often.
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
	// count is how many operations are ranked as unknown, and unknown lists them if that was asked for.
	count   int
	unknown []idempotency.ID
	// due are the operations whose leases have lapsed, or that have expired.
	due []idempotency.ID
}

// survey looks at the open operations of some shards. With an error, it leaves out the shards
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
		all.unknown = appendIDs(all.unknown, lists[1])
		all.due = appendIDs(all.due, lists[2])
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

// sweep writes an event for each operation whose lease lapses, and drops expired operations from the
// list of open operations, until ctx ends. What fails is left to its next round.
func (s *Store) sweep(ctx context.Context) {
	round := 0
	background.Every(ctx, sweepEvery, func() {
		round++
		if round%tidyEvery == 0 {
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

// withLeases returns the shards, among those given, that have an operation which could lapse. That
// takes one command for each shard, where a survey takes five.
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

// emitDueLapses is emitLapses for any number of operations, shard by shard. It returns how many are unknown,
// and stops at enough. A shard that fails does not stop the others.
func (s *Store) emitDueLapses(ctx context.Context, due []idempotency.ID, enough int) (n int, err error) {
	for len(due) > 0 && n < enough {
		end := 1
		for end < len(due) && due[end].Shard() == due[0].Shard() {
			end++
		}
		unknown, shardErr := s.emitLapses(ctx, due[:end]...)
		if err == nil {
			err = shardErr
		}
		n += len(unknown)
		due = due[end:]
	}
	return n, err
}

// emitLapses writes the event of each operation among ids whose lease has lapsed, unless that event has been
// written. It returns all the operations among ids that are unknown.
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

// rerank mends the ranks of the unknown operations that the first release has ranked among the running
// operations, by when they expire. That puts them on top, so a shard whose top operation is running has none.
func (s *Store) rerank(ctx context.Context, shards []shard.Shard) error {
	const onlyTop, all = 1, -1
	affected, err := s.inspectTop(ctx, shards, onlyTop)
	if err != nil {
		return err
	}
	_, err = s.inspectTop(ctx, affected, all)
	return err
}

// inspectTop runs inspect.lua, which mends a rank, on up to limit of the operations that each shard ranks
// highest as running. It returns the shard of each that is unknown.
func (s *Store) inspectTop(ctx context.Context, shards []shard.Shard, limit int) (affected []shard.Shard, err error) {
	calls := make([]*call, len(shards))
	for i, sh := range shards {
		calls[i] = command(sh, "zrevrangebyscore", s.key(sh, "open"), belowUnknown, 0, "limit", 0, limit)
	}
	if err := s.link.do(ctx, calls...); err != nil {
		return nil, err
	}
	var ids []idempotency.ID
	for _, c := range calls {
		ids = appendIDs(ids, c.texts())
	}
	for batch := range slices.Chunk(ids, shard.Count) {
		unknown, err := s.unknownAmong(ctx, batch)
		if err != nil {
			return nil, err
		}
		for _, rec := range unknown {
			affected = append(affected, rec.ID.Shard())
		}
	}
	return affected, nil
}

// CountUnknown implements idempotency.Store. It reads one record in each shard that has running
// operations, and the records that have become unknown since the last count or sweep.
func (s *Store) CountUnknown(ctx context.Context, enough int) (int, error) {
	shards, err := s.occupied(ctx, "open")
	if err != nil {
		return 0, err
	}
	if err := s.rerank(ctx, shards); err != nil {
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
func (s *Store) UnknownOperations(ctx context.Context, after idempotency.ID, n int) ([]idempotency.Record, error) {
	const leastBatch = 16
	shards, err := s.occupied(ctx, "open")
	if err != nil {
		return nil, err
	}
	from, _ := slices.BinarySearch(shards, after.Shard())
	shards = shards[from:]

	var page []idempotency.Record
	// One shard may fill the page, so the first round reads one. Each later round reads twice as many.
	for step := 1; len(shards) > 0 && len(page) < n; step *= 2 {
		group := shards[:min(step, len(shards))]
		shards = shards[len(group):]
		ids, err := s.mayBeUnknown(ctx, group, after)
		if err != nil {
			return nil, err
		}
		for len(ids) > 0 && len(page) < n {
			batch := ids[:min(len(ids), max(n-len(page), leastBatch))]
			ids = ids[len(batch):]
			records, err := s.unknownAmong(ctx, batch)
			if err != nil {
				return nil, err
			}
			page = append(page, records...)
		}
	}
	return page[:min(len(page), n)], nil
}

// mayBeUnknown returns, in order, the IDs after a given ID that some shards rank as unknown or as due.
func (s *Store) mayBeUnknown(
	ctx context.Context, shards []shard.Shard, after idempotency.ID,
) ([]idempotency.ID, error) {
	if err := s.rerank(ctx, shards); err != nil {
		return nil, err
	}
	found, err := s.survey(ctx, shards, true)
	if err != nil {
		return nil, err
	}
	compare := func(a, b idempotency.ID) int { return bytes.Compare(a[:], b[:]) }
	ids := slices.Concat(found.unknown, found.due)
	ids = slices.DeleteFunc(ids, func(id idempotency.ID) bool { return compare(id, after) <= 0 })
	slices.SortFunc(ids, compare)
	return ids, nil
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
