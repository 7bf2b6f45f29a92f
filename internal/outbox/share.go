package outbox

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/room"
	"github.com/caddy-tollgate/tollgate/internal/share"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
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

// subjects estimates how many of a sink's stored events are about each account, with its dead letters.
type subjects struct {
	mu        sync.Mutex
	byAccount map[string]float64
	total     float64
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

// follow takes the events that have been delivered from each account in proportion, given how many
// are stored. It returns how many of those it knows nothing of.
func (s *subjects) follow(stored int64) (unknown int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.total <= float64(stored) {
		return stored - int64(s.total)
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
	return 0
}

// recount reads up to so many events in each of a sink's lanes.
func (s *subjects) recount(ctx context.Context, store Store, sink string, most int64) error {
	byAccount, total := make(map[string]float64), 0.0
	for _, lane := range Lanes {
		for after, read := "", int64(0); read < most && ctx.Err() == nil; read += MaxBatch {
			items, err := store.ListEvents(ctx, Queue{sink, lane}, after, MaxBatch)
			if err != nil {
				return err
			}
			for _, item := range items {
				var e struct{ Body struct{ Subject string } }
				_ = json.Unmarshal(item.Value, &e) // a damaged one is nobody's
				byAccount[e.Body.Subject]++
				total++
				after = item.Position
			}
			if len(items) < MaxBatch {
				break
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byAccount, s.total = byAccount, total
	return nil
}

// stored returns how many events the sink has in the store.
func (r *Route) stored() int64 { return r.backlog.Load() + r.dead.Load() }

// countSubjects keeps the estimate in step with the backlog. Events that other nodes wrote, or this one
// before it started, are found only by reading them all, so that waits until the backlog is half full.
func (r *relay) countSubjects(ctx context.Context) {
	stored, began := r.stored(), time.Now()
	unknown := r.subjects.follow(stored)
	if stored < r.MaxBacklog/2 || unknown <= max(r.MaxBacklog/20, fewEvents/2) || began.Before(r.restUntil) {
		return
	}
	_ = r.subjects.recount(background.Long(ctx), r.store, r.Name, stored) // or at its next run
	r.restUntil = time.Now().Add(recountRest * time.Since(began))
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
	held := route.subjects.of(account)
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
	var fill room.Fill
	if r.Fill != nil {
		fill = r.Fill(shard.Of(account))
	}
	return crowds(held, route.stored(), route.MaxBacklog) || crowds(held*eventBytes, fill.Used, fill.Size)
}
