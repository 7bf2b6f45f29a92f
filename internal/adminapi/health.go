package adminapi

import "net/http"

// Health is the state of this node's store.
type Health struct {
	// Status is ok or unavailable.
	Status   string   `json:"status"`
	Store    string   `json:"store"`
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings"`
	// Unsettled counts the endings of requests that this node is still trying to store.
	Unsettled int `json:"unsettled"`
}

func (api *API) health(r *http.Request) (any, error) {
	state := api.Store.Health(r.Context())
	health := Health{Status: "ok", Store: state.Kind, Warnings: append([]string{}, state.Warnings...), Unsettled: api.Errands.Pending()}
	if state.Err != nil {
		health.Status, health.Error = "unavailable", state.Err.Error()
	}
	return health, nil
}
