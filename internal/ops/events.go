package ops

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

type eventStore = outbox.Store

// Backlog is the state of the queues of one sink, or of all.
type Backlog struct {
	Pending int64 `json:"pending"`
	Dead    int64 `json:"dead"`
	// The age of the oldest pending event.
	OldestAge Duration `json:"oldest_age"`
}

// Events is the state of the outbox.
type Events struct {
	Backlog
	Sinks []SinkBacklog `json:"sinks"`
}

// SinkBacklog is the state of one sink's queues.
type SinkBacklog struct {
	Name string `json:"name"`
	Backlog
}

// GetEventsInput is the input of GetEvents.
type GetEventsInput struct{}

// GetEvents shows the outbox.
func (s *Service) GetEvents(ctx context.Context, actor Actor, _ GetEventsInput) (Events, error) {
	if err := actor.Require(Operator); err != nil {
		return Events{}, err
	}
	events := Events{Sinks: []SinkBacklog{}}
	for _, sink := range s.Sinks {
		status, err := outbox.StatusOf(ctx, s.events, sink)
		if err != nil {
			return Events{}, err
		}
		age := Duration(status.Pending.Age(s.now()))
		backlog := Backlog{Pending: status.Pending.Count, Dead: status.Dead, OldestAge: age}
		events.Sinks = append(events.Sinks, SinkBacklog{Name: sink, Backlog: backlog})
		events.Pending += backlog.Pending
		events.Dead += backlog.Dead
		events.OldestAge = max(events.OldestAge, age)
	}
	return events, nil
}

// DeadLetter is an event that a sink has rejected for good.
type DeadLetter struct {
	Sink       string       `json:"sink"`
	Reason     string       `json:"reason"`
	Rejections int          `json:"rejections"`
	Event      outbox.Event `json:"event"`
}

// ListDeadLettersInput is the input of ListDeadLetters.
type ListDeadLettersInput struct {
	Paging
}

// ListDeadLetters goes through the sinks in turn. Its cursor has a sink, and a position in that sink's queue.
func (s *Service) ListDeadLetters(ctx context.Context, actor Actor, in ListDeadLettersInput) (Page[DeadLetter], error) {
	if err := cmp.Or(actor.Require(Operator), in.validate()); err != nil {
		return Page[DeadLetter]{}, err
	}
	lastSink, position, _ := strings.Cut(in.position(), " ")
	after := map[string]string{lastSink: position} // a reload can have removed that sink
	var letters []DeadLetter
	for _, sink := range s.Sinks[max(slices.Index(s.Sinks, lastSink), 0):] {
		queue := outbox.Queue{Sink: sink, Lane: outbox.Dead}
		items, err := s.events.ListEvents(longwork.Context(ctx), queue, after[sink], in.size()-len(letters))
		if err != nil {
			return Page[DeadLetter]{}, err
		}
		for _, item := range items {
			e, err := item.Entry()
			if err != nil {
				e.Reason = err.Error()
			}
			letters = append(letters, DeadLetter{
				Sink: sink, Reason: e.Reason, Rejections: e.Rejections, Event: e.Event(),
			})
		}
		if len(letters) == in.size() {
			return newPage(letters, sink+" "+items[len(items)-1].Position), nil
		}
	}
	return newPage(letters, ""), nil
}

// Redrive chooses dead letters. An empty field chooses all.
type Redrive struct {
	Sink string `json:"sink,omitempty"`
	ID   string `json:"id,omitempty"`
}

// Redriven is how many dead letters are being sent again.
type Redriven struct {
	Redriven int `json:"redriven"`
}

// RedriveEventsInput is the input of RedriveEvents.
type RedriveEventsInput struct {
	Redrive `body:"optional json"`
}

// RedriveEvents sends dead letters again.
func (s *Service) RedriveEvents(ctx context.Context, actor Actor, in RedriveEventsInput) (Redriven, error) {
	if err := actor.Require(Operator); err != nil {
		return Redriven{}, err
	}
	sinks := s.Sinks
	if in.Sink != "" {
		if !slices.Contains(sinks, in.Sink) {
			return Redriven{}, notFound("sink")
		}
		sinks = []string{in.Sink}
	}
	ctx = longwork.Context(ctx)
	if err := s.auditAhead(ctx, actor, in, change{target: in.ID, details: in.Redrive}); err != nil {
		return Redriven{}, err
	}
	var result Redriven
	for _, sink := range sinks {
		moved, err := outbox.Redrive(ctx, s.events, sink, in.ID)
		if err != nil {
			return Redriven{}, err
		}
		result.Redriven += moved
	}
	return result, nil
}
