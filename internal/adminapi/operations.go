package adminapi

import (
	"errors"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

// Operation is a keyed request whose outcome is unknown.
type Operation struct {
	ID             string    `json:"id"`
	State          string    `json:"state"`
	Account        string    `json:"account"`
	IdempotencyKey string    `json:"idempotency_key"`
	Method         string    `json:"method"`
	Path           string    `json:"path"`
	RequestID      string    `json:"request_id"`
	StartedAt      time.Time `json:"started_at"`
}

const stateUnknown = "unknown"

func viewOperation(rec idempotency.Record) Operation {
	op := rec.Operation
	return Operation{rec.ID.String(), stateUnknown, op.Account, op.Key, op.Method, op.Path, op.RequestID, time.UnixMilli(op.StartedAt).UTC()}
}

// Deleted is the answer to the deletion of something that leaves nothing to show.
type Deleted struct {
	ID      string `json:"id"`
	Deleted bool   `json:"deleted"`
}

func (api *API) listOperations(r *http.Request) (Page[Operation], error) {
	if r.URL.Query().Get("state") != stateUnknown {
		return Page[Operation]{}, invalid("give state=unknown: only those operations can be listed")
	}
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[Operation]{}, err
	}
	after, ok := idempotency.ParseID(cursor)
	if !ok && cursor != "" {
		return Page[Operation]{}, errBadCursor
	}
	records, err := api.Store.UnknownOperations(r.Context(), after, n+1)
	var next string
	if len(records) > n {
		records, next = records[:n], records[n-1].ID.String()
	}
	return newPage(records, next, viewOperation), err
}

func (api *API) forgetOperation(r *http.Request) (Deleted, error) {
	id, ok := idempotency.ParseID(r.PathValue("id"))
	if !ok {
		return Deleted{}, notFound("operation")
	}
	err := api.Keeper.Forget(r.Context(), id)
	switch {
	case errors.Is(err, idempotency.ErrNoOperation):
		return Deleted{}, notFound("operation")
	case errors.Is(err, idempotency.ErrOutcomeKnown):
		return Deleted{}, conflict("This operation is running or has finished. Only one whose outcome is unknown can be freed.")
	}
	return Deleted{id.String(), true}, err
}
