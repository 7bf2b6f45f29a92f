package api

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
)

// Health is the state of this node's store.
type Health struct {
	// Status is ok or unavailable.
	Status   string   `json:"status"`
	Store    string   `json:"store"`
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings"`
	// Unsettled counts the endings of requests that this node is still trying to store.
	Unsettled int  `json:"unsettled"`
	Room      Room `json:"room"`
	// Events is nil if it cannot be read.
	Events *Events `json:"events"`
	// Unreported is nil if the config has no key for Stripe, or it cannot be read.
	Unreported *Unreported `json:"unreported"`
	// Import is nil unless one is running on this node.
	Import *Progress `json:"import"`
}

func (api *API) health(r *http.Request) (Health, error) {
	state := api.Store.Health(r.Context())
	health := Health{Status: "ok", Store: state.Kind, Unsettled: api.Retrier.Pending()}
	unreported, reportWarnings := api.unreported(r.Context())
	room, roomWarnings := api.room()
	health.Room = room
	health.Warnings = append([]string{}, slices.Concat(
		state.Warnings, api.Warnings, api.Census.Warnings(), reportWarnings, roomWarnings, shareWarnings())...)
	health.Unreported, health.Import = unreported, importing.Load()
	if state.Err != nil {
		health.Status, health.Error = "unavailable", state.Err.Error()
	}
	if events, err := api.events(r.Context()); err == nil {
		health.Events = &events
	}
	return health, nil
}

func shareWarnings() (warnings []string) {
	for _, e := range share.Recent() {
		warnings = append(warnings, fmt.Sprintf("%q was over its share of the pool %s in the last five minutes", e.Owner, e.Pool))
	}
	return warnings
}
