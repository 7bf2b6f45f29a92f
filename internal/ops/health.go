package ops

import (
	"context"
	"fmt"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

type healthStore interface {
	Health(ctx context.Context) store.Health
}

// Health is the state of this node's store.
type Health struct {
	Status   string   `json:"status" schema:"enum: [ok, unavailable]"`
	Store    string   `json:"store"`
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings"`
	// The endings of requests that this node is still trying to store.
	Unsettled int  `json:"unsettled"`
	Room      Room `json:"room"`
	// Null if the outbox cannot be read.
	Events *Events `json:"events"`
	// Null if the config has no key for Stripe, or the reports cannot be read.
	Unreported *Unreported `json:"unreported"`
	// Null unless an import is running on this node.
	Import *Progress `json:"import"`
}

// GetHealthInput is the input of GetHealth.
type GetHealthInput struct{}

// GetHealth tries the store. A failure of the store is a part of the answer, and not an error.
func (s *Service) GetHealth(ctx context.Context, actor Actor, _ GetHealthInput) (Health, error) {
	if err := actor.Require(Operator); err != nil {
		return Health{}, err
	}
	state := s.health.Health(ctx)
	unreported, reportWarnings := s.sumUnreported(ctx)
	room, roomWarnings := s.measureRoom()
	warnings := slices.Concat(state.Warnings, s.Warnings, s.node.Census.Warnings(), reportWarnings, roomWarnings,
		mapped(share.Recent(), describeExcess))
	health := Health{
		Status:     "ok",
		Store:      state.Kind,
		Warnings:   orEmpty(warnings),
		Unsettled:  s.node.Retrier.Pending(),
		Room:       room,
		Unreported: unreported,
		Import:     s.node.Memory.importing.Load(),
	}
	if state.Err != nil {
		health.Status, health.Error = "unavailable", state.Err.Error()
	}
	if events, err := s.GetEvents(ctx, actor, GetEventsInput{}); err == nil {
		health.Events = &events
	}
	return health, nil
}

func describeExcess(e share.Excess) string {
	return fmt.Sprintf("%q was over its share of the pool %s in the last five minutes", e.Owner, e.Pool)
}
