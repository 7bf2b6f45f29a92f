package outbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// Lane is one of a sink's queues.
type Lane string

// The lanes. An event that the sink rejects, or fails on, waits in Retrying, where it holds up no other.
const (
	Pending  Lane = "pending"
	Retrying Lane = "retrying"
	Dead     Lane = "dead"
)

// Lanes lists every lane.
var Lanes = []Lane{Pending, Retrying, Dead}

// Queue is one lane of one sink.
type Queue struct {
	Sink string
	Lane Lane
}

// Item is an encoded Entry, and its place in a queue.
type Item struct {
	Position string
	Value    []byte
}

// Entry decodes the item.
func (item Item) Entry() (e Entry, err error) {
	if err := json.Unmarshal(item.Value, &e); err != nil {
		return e, fmt.Errorf("the event at %q is damaged: %w", item.Position, err)
	}
	return e, nil
}

// Depth is how much a queue holds.
type Depth struct {
	Count int64
	// Oldest is the time of its first event.
	Oldest time.Time
}

// Observe counts in a queue, or a part of one, that starts with first.
func (d *Depth) Observe(count int64, first []byte) {
	d.Count += count
	if e, err := (Item{Value: first}).Entry(); err == nil && (d.Oldest.IsZero() || e.Body.Time.Before(d.Oldest)) {
		d.Oldest = e.Body.Time
	}
}

// Age returns the age of the first event, or zero if there is none.
func (d Depth) Age(now time.Time) time.Duration {
	if d.Oldest.IsZero() {
		return 0
	}
	return max(now.Sub(d.Oldest), 0).Round(time.Millisecond)
}

// DepthReader measures a sink's queues.
type DepthReader interface {
	// Depths returns the depth of each of a sink's Lanes, in that order. If only a part of
	// the store answers, it returns that part's depths, with an error.
	Depths(ctx context.Context, sink string) ([]Depth, error)
}

// Store keeps the queues. Events enter them in the store's other commits, for the
// routes of its Router. Each call is safe to repeat.
type Store interface {
	DepthReader

	// NextEvents returns up to n events from the front of a queue. It may miss events that
	// came since the last call of Depths, if the Router was not told of them.
	NextEvents(ctx context.Context, q Queue, n int) ([]Item, error)
	// ListEvents returns up to n events after a position.
	ListEvents(ctx context.Context, q Queue, after string, n int) ([]Item, error)
	RemoveEvents(ctx context.Context, q Queue, items []Item) error
	// MoveEvents puts the items that are still in q at the back of a lane, with their new values.
	MoveEvents(ctx context.Context, q Queue, to Lane, items []Item) error
	// Lead makes holder the one relay of a sink, for a lease, unless another is.
	// A lease of zero gives that up.
	Lead(ctx context.Context, sink, holder string, lease time.Duration) (bool, error)
}

// Route is a sink, and which events go to it.
type Route struct {
	// Name names the sink, and its queues.
	Name    string
	Types   []Type
	Retries int
	// Batch is how many events are published at once, at most.
	Batch      int
	MaxBacklog int64
	Open       func() (Sink, error)

	// backlog is as last measured, with what this process has written and delivered since.
	backlog atomic.Int64
	// retrying is how many events waited for a retry at that measurement, and dead how many were dead letters.
	retrying, dead atomic.Int64
	subjects       struct{ pending, retrying, dead subjects }
	wake           chan struct{}
}

// Wants reports whether events of a type go to the route.
func (r *Route) Wants(kind Type) bool { return slices.Contains(r.Types, kind) }

// Router tells a store where events go. The zero value sends them nowhere.
type Router struct {
	// Fill, unless nil, tells how full the store is. It is set before there are any routes.
	Fill   func(shard.Shard) room.Fill
	routes atomic.Pointer[[]*Route]
}

// SetRoutes puts routes in force.
func (r *Router) SetRoutes(routes []*Route) { r.routes.Store(&routes) }

// Routes returns the routes that are in force.
func (r *Router) Routes() []*Route {
	if routes := r.routes.Load(); routes != nil {
		return *routes
	}
	return nil
}

// Written counts an event that this process has written.
func (r *Router) Written(d Draft) {
	for _, route := range r.Routes() {
		if route.Wants(d.Type) {
			route.backlog.Add(1)
			route.subjects.pending.add(d.subject)
		}
	}
}

// Wake tells a sink's relay that it has events.
func (r *Router) Wake(sink string) {
	for _, route := range r.Routes() {
		if route.Name == sink {
			select {
			case route.wake <- struct{}{}:
			default:
			}
		}
	}
}

// ErrPartial says that only a part of the store has answered.
var ErrPartial = errors.New("a part of the store is out")

// Status is the state of one sink's queues.
type Status struct {
	// Pending counts the events that wait for a retry too.
	Pending Depth
	Dead    int64

	retrying int64
}

// StatusOf measures a sink's queues. With ErrPartial, it has measured some of them.
func StatusOf(ctx context.Context, store DepthReader, sink string) (Status, error) {
	depths, err := store.Depths(ctx, sink)
	if depths == nil {
		return Status{}, err
	}
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrPartial, err)
	}
	pending, retrying, dead := depths[0], depths[1], depths[2]
	status := Status{Pending: pending, Dead: dead.Count, retrying: retrying.Count}
	status.Pending.Count += retrying.Count
	if retrying.Count > 0 && (status.Pending.Oldest.IsZero() || retrying.Oldest.Before(status.Pending.Oldest)) {
		status.Pending.Oldest = retrying.Oldest
	}
	return status, err
}
