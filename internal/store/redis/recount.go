package redis

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// A node of an earlier release counts nothing, and a node that is killed takes its last additions with
// it. A recount finds what they missed by reading every record, so it is made only when there is a reason.

const (
	recountTurn      = time.Second
	firstRecountWait = time.Second
	// One node recounts at a time, under a lease. Then no node does for recountRest times as long as it took.
	recountRelay = "stored:recount"
	recountLease = 30 * time.Second
	recountRest  = 20
)

var (
	measureOperationScript = loadScript("measure_operation")
	noteRecountScript      = loadScript("note_recount")
)

// recounts says when a recount is due.
type recounts struct {
	// wanted is a time, in Unix milliseconds, after which a recount must begin.
	wanted atomic.Int64

	// These belong to recountIfDue. uncounted is the least memory that the count has not
	// explained since unexplained memory last called for a recount.
	uncounted int64
	restUntil time.Time
}

func (r *recounts) want(now time.Time) { r.wanted.Store(now.UnixMilli()) }

// uncountedMemory returns how much of Redis's memory the count does not explain, and the size of the
// smallest primary that is over half full. It returns zeros if none is.
func (s *Store) uncountedMemory() (uncounted, size int64) {
	for g := range s.eachGauge {
		fill := g.measured
		uncounted += fill.Used + g.added.Load()
		if fill.Size > 0 && fill.Used > fill.Size/2 && (size == 0 || fill.Size < size) {
			size = fill.Size
		}
	}
	if size == 0 {
		return 0, 0
	}
	return uncounted - s.holdings.count.Total(time.Now()), size
}

// recountIfDue recounts if Redis has no count, if a recount is wanted, or if a tenth of a
// primary has filled with something that is not counted. What fails is left to its next run.
func (s *Store) recountIfDue(ctx context.Context) {
	r := &s.recounts
	recounted := s.holdings.recounted.Load()
	uncounted, size := s.uncountedMemory()
	r.uncounted = min(r.uncounted, uncounted)
	if size > 0 && uncounted-r.uncounted > size/10 {
		r.want(time.Now())
		r.uncounted = uncounted
	}
	due := recounted == 0 || (recounted > 0 && recounted < r.wanted.Load())
	if !due || time.Now().Before(r.restUntil) || !s.link.isUp(0) {
		return
	}
	if leading, _ := s.Lead(ctx, recountRelay, s.id, recountLease); !leading {
		return
	}
	var lease background.Repeater
	lease.Start(recountLease/3, func() { _, _ = s.Lead(ctx, recountRelay, s.id, recountLease) })
	began := time.Now()
	_ = s.recount(longwork.Context(ctx), began)
	lease.Stop()
	rest := recountRest * time.Since(began)
	r.restUntil = time.Now().Add(rest)
	_, _ = s.Lead(ctx, recountRelay, s.id, rest)
}

// recount raises the count of each owner that holds more than it says. It lowers none, since
// it misses some of the records that are stored while it runs.
func (s *Store) recount(ctx context.Context, began time.Time) error {
	census := make(room.Census)
	accounts := make(map[string]string) // by owner
	err := s.scan(ctx, "op:", func(keys []foundKey) error {
		records, err := s.measureRecords(ctx, operationIDs(keys))
		for _, r := range records {
			census.Add(r.Record, began)
			accounts[r.Owner] = r.Account
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := s.holdings.follow(ctx); err != nil {
		return err
	}
	for owner, held := range census {
		now := time.Now()
		if held.At(now) <= s.holdings.count.Held(owner, now) || s.erasedSince(ctx, accounts[owner], began) {
			delete(census, owner)
		}
	}
	if err := s.holdings.replace(ctx, census); err != nil {
		return err
	}
	if err := s.link.do(ctx, noteRecountScript.call(0, s.holdings.keys()[:1], began.UnixMilli())); err != nil {
		return err
	}
	return s.holdings.follow(ctx)
}

// measuredRecord is what is counted of an operation.
type measuredRecord struct {
	id idempotency.ID
	room.Record
}

// measureRecords leaves out the operations that have gone.
func (s *Store) measureRecords(ctx context.Context, ids []idempotency.ID) (records []measuredRecord, err error) {
	calls := make([]*call, len(ids))
	for i, id := range ids {
		calls[i] = measureOperationScript.call(id.Shard(), []string{s.operationKey(id)})
	}
	if err := s.link.doInWaves(ctx, calls); err != nil {
		return nil, err
	}
	now := time.Now()
	for i, c := range calls {
		if parts := c.texts(); len(parts) == 3 {
			expires := now.Add(time.Duration(integer(parts[2])) * time.Millisecond)
			counted := idempotency.Counted([]byte(parts[0]), int(integer(parts[1])), expires)
			records = append(records, measuredRecord{id: ids[i], Record: counted})
		}
	}
	return records, nil
}
