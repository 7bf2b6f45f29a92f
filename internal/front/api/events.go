package api

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// Backlog is the state of the queues of one sink, or of all.
type Backlog struct {
	Pending int64 `json:"pending"`
	Dead    int64 `json:"dead"`
	// OldestAge is that of the oldest pending event.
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

func (api *API) events(ctx context.Context) (Events, error) {
	events := Events{Sinks: []SinkBacklog{}}
	for _, sink := range api.Sinks {
		status, err := outbox.StatusOf(ctx, api.Store, sink)
		if err != nil {
			return events, err
		}
		backlog := Backlog{status.Pending.Count, status.Dead, Duration(status.Pending.Age(time.Now()))}
		events.Sinks = append(events.Sinks, SinkBacklog{sink, backlog})
		events.Backlog = Backlog{events.Pending + backlog.Pending, events.Dead + backlog.Dead, max(events.OldestAge, backlog.OldestAge)}
	}
	return events, nil
}

func (api *API) getEvents(r *http.Request) (Events, error) { return api.events(r.Context()) }

// DeadLetter is an event that a sink has rejected for good.
type DeadLetter struct {
	Sink       string       `json:"sink"`
	Reason     string       `json:"reason"`
	Rejections int          `json:"rejections"`
	Event      outbox.Event `json:"event"`
}

// listDead goes through the sinks in turn. A cursor is a sink, a space and a position.
func (api *API) listDead(r *http.Request) (Page[DeadLetter], error) {
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[DeadLetter]{}, err
	}
	sink, after, _ := strings.Cut(cursor, " ")
	var letters []DeadLetter
	for _, sink := range api.Sinks[max(slices.Index(api.Sinks, sink), 0):] {
		items, err := api.Store.ListEvents(r.Context(), outbox.Queue{Sink: sink, Lane: outbox.Dead}, after, n-len(letters))
		if err != nil {
			return Page[DeadLetter]{}, err
		}
		for _, item := range items {
			e, err := item.Entry()
			if err != nil {
				e.Reason = err.Error()
			}
			letters, cursor = append(letters, DeadLetter{sink, e.Reason, e.Rejections, e.Event()}), sink+" "+item.Position
		}
		if after = ""; len(letters) == n {
			return newPage(letters, cursor, same), nil
		}
	}
	return newPage(letters, "", same), nil
}

func same[T any](v T) T { return v }

// Redrive is the body of a redrive. An empty field selects everything.
type Redrive struct {
	Sink string `json:"sink,omitempty"`
	ID   string `json:"id,omitempty"`
}

// Redriven is the answer to a redrive.
type Redriven struct {
	Redriven int `json:"redriven"`
}

func (api *API) redrive(r *http.Request) (Redriven, error) {
	choice, err := decode[Redrive](r)
	if err != nil {
		return Redriven{}, err
	}
	if choice.Sink != "" && !slices.Contains(api.Sinks, choice.Sink) {
		return Redriven{}, notFound("sink")
	}
	if err := api.Store.RecordAudit(api.audited(r, "", choice.ID, choice)); err != nil {
		return Redriven{}, err
	}
	var answer Redriven
	for _, sink := range api.Sinks {
		if choice.Sink == "" || choice.Sink == sink {
			moved, err := outbox.Redrive(r.Context(), api.Store, sink, choice.ID)
			if err != nil {
				return Redriven{}, err
			}
			answer.Redriven += moved
		}
	}
	return answer, nil
}
