package outbox

import (
	"context"
	"encoding/json"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	// pool names the sinks' backlogs to the operator.
	pool = "events"
	// An account with at most fewEvents is within its share, however small a backlog's limit is.
	fewEvents = 100
	// eventBytes is about what an event takes in the store.
	eventBytes = 400
	// A node does not count a backlog again for recountRest times as long as that took.
	recountRest = 10
)

// subjects estimates how many of the events in one queue are about each account.
type subjects struct {
	mu        sync.Mutex
	byAccount map[string]float64
	total     float64
	// guessed is how many events have left since the last recount. Whose they were is not known.
	guessed float64
}

func (s *subjects) add(account string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byAccount == nil {
		s.byAccount = make(map[string]float64)
	}
	s.byAccount[account]++
	s.total++
}

func (s *subjects) of(account string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(s.byAccount[account])
}

// follow takes the events that have left from each account in proportion, given how many are
// stored. It returns how many stored events it knows nothing of, or may have given to the wrong account.
func (s *subjects) follow(stored int64) (uncertain int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.guessed = min(s.guessed+max(s.total-float64(stored), 0), float64(stored))
	if s.total <= float64(stored) {
		return stored - int64(s.total) + int64(s.guessed)
	}
	left := float64(stored) / s.total
	s.total = 0
	for account, n := range s.byAccount {
		if n*left < 0.5 {
			delete(s.byAccount, account)
			continue
		}
		s.byAccount[account] = n * left
		s.total += n * left
	}
	return int64(s.guessed)
}

// recount replaces the estimate with a count of the queue, of which it reads about maxEvents.
func (s *subjects) recount(ctx context.Context, store Store, q Queue, maxEvents int64) error {
	byAccount, total := make(map[string]float64), 0.0
	for after, read := "", int64(0); read < maxEvents && ctx.Err() == nil; read += MaxBatch {
		items, err := store.ListEvents(ctx, q, after, MaxBatch)
		if err != nil {
			return err
		}
		for _, item := range items {
			var e struct{ Body struct{ Subject string } }
			_ = json.Unmarshal(item.Value, &e) // a damaged event is nobody's
			byAccount[e.Body.Subject]++
			total++
			after = item.Position
		}
		if len(items) < MaxBatch {
			break
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byAccount, s.total, s.guessed = byAccount, total, 0
	return nil
}

// stored returns how many events the sink has in the store.
func (r *Route) stored() int64 { return r.backlog.Load() + r.dead.Load() }

// storedOf returns roughly how many of the sink's stored events are about an account.
func (r *Route) storedOf(account string) int64 {
	return r.subjects.pending.of(account) + r.subjects.retrying.of(account) + r.subjects.dead.of(account)
}

// countSubjects keeps the estimates in step with the queues. Each queue has its own, or an account whose
// events are delivered at once would be blamed for a part of the events that stay.
func (r *relay) countSubjects(ctx context.Context) {
	began, tolerance, retrying := time.Now(), r.tolerance(), r.retrying.Load()
	count := func(s *subjects, lane Lane, stored int64) {
		if s.follow(stored) > tolerance && !began.Before(r.nextRecount) {
			_ = s.recount(longwork.Context(ctx), r.store, Queue{r.Name, lane}, stored) // or at its next run
		}
	}
	count(&r.subjects.pending, Pending, max(r.backlog.Load()-retrying, 0))
	count(&r.subjects.retrying, Retrying, retrying)
	count(&r.subjects.dead, Dead, r.dead.Load())
	if !began.Before(r.nextRecount) {
		r.nextRecount = time.Now().Add(recountRest * time.Since(began))
	}
}

// tolerance returns how many of a queue's events may be in doubt. Only reading them all says whose
// they are, so that waits until the backlog is half full, or the store is in its last fifth.
func (r *relay) tolerance() int64 {
	capacity := int64(math.MaxInt64)
	if r.stored() >= r.MaxBacklog/2 {
		capacity = r.MaxBacklog
	}
	for sh := range shard.Count {
		if fill := r.router.fill(shard.Shard(sh)); share.InLastFifth(fill.Used, fill.Size) {
			capacity = min(capacity, fill.Size/eventBytes)
		}
	}
	return max(capacity/20, fewEvents/2)
}

func (r *Router) fill(sh shard.Shard) room.Fill {
	if r.Fill == nil {
		return room.Fill{}
	}
	return r.Fill(sh)
}

// Refusal says why a request that would add one of these types of event is refused, or returns nil.
// owner is whose share it takes, and account is empty if the caller has none.
func (r *Router) Refusal(owner, account string, kinds ...Type) *problem.Problem {
	var refusal *problem.Problem
	for _, route := range r.Routes() {
		if !slices.ContainsFunc(kinds, route.Wants) {
			continue
		}
		if r.isOverShare(route, owner, account) {
			share.Over(pool, owner)
			return problem.TooManyEvents
		}
		if route.backlog.Load() >= route.MaxBacklog {
			refusal = problem.Backlogged
		}
	}
	return refusal
}

// isOverShare reports whether an account's events crowd a sink's backlog, or the store.
func (r *Router) isOverShare(route *Route, owner, account string) bool {
	held := route.storedOf(account)
	if held <= fewEvents {
		return false
	}
	crowds := func(held, used, size int64) bool {
		if account != "" && owner != account {
			// An event does not say which kind of key caused it. Publishable keys are stopped
			// a tenth sooner, which leaves that much to the account's own server.
			used += size / 10
		}
		return share.Crowds(held, used, size)
	}
	fill := r.fill(shard.Of(account))
	return crowds(held, route.stored(), route.MaxBacklog) || crowds(held*eventBytes, fill.Used, fill.Size)
}
