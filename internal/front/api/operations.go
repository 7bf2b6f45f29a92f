package api

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Operation is a keyed request whose outcome is unknown, or was until now.
type Operation struct {
	ID             string    `json:"id"`
	State          string    `json:"state"`
	Account        string    `json:"account"`
	IdempotencyKey string    `json:"idempotency_key"`
	Method         string    `json:"method"`
	Path           string    `json:"path"`
	RequestID      string    `json:"request_id"`
	StartedAt      time.Time `json:"started_at"`
	KeyID          string    `json:"key_id"`
	// Charged is what the request has been charged already.
	Charged int64 `json:"charged"`
}

const stateUnknown = "unknown"

func viewOperation(rec idempotency.Record) Operation {
	op := rec.Operation
	return Operation{rec.ID.String(), stateUnknown, op.Account, op.Key, op.Method, op.Path, op.RequestID, time.UnixMilli(op.StartedAt).UTC(), op.KeyID, op.Charged}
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

// unknownOperation returns the operation that a request would change.
func (api *API) unknownOperation(r *http.Request) (*idempotency.Record, error) {
	id, ok := idempotency.ParseID(r.PathValue("id"))
	if !ok {
		return nil, notFound("operation")
	}
	rec, err := api.Store.UnknownOperation(r.Context(), id)
	return rec, explainOperation(err)
}

func explainOperation(err error) error {
	switch {
	case errors.Is(err, idempotency.ErrNoOperation):
		return notFound("operation")
	case errors.Is(err, idempotency.ErrOutcomeKnown):
		return conflict("This operation is running or has finished. Only one whose outcome is unknown can be freed, or given a response.")
	default:
		return err
	}
}

func (api *API) forgetOperation(r *http.Request) (Deleted, error) {
	rec, err := api.unknownOperation(r)
	if err != nil {
		return Deleted{}, err
	}
	id := rec.ID.String()
	return Deleted{id, true}, explainOperation(api.Keeper.Forget(api.audited(r, rec.Operation.Account, id, nil), rec.ID))
}

// Resolution is the body of a PUT of an operation: the response that its retries are to get.
type Resolution struct {
	Status  int                     `json:"status"`
	Headers map[string]HeaderValues `json:"headers,omitempty"`
	Body    string                  `json:"body,omitempty"`
	// Cost is charged to the operation's account, whatever that has left.
	Cost int64 `json:"cost,omitempty"`
}

// HeaderValues is a list of texts, or one text by itself.
type HeaderValues []string

// UnmarshalJSON implements json.Unmarshaler.
func (v *HeaderValues) UnmarshalJSON(data []byte) error {
	if bytes.HasPrefix(data, []byte(`"`)) {
		data = slices.Concat([]byte("["), data, []byte("]"))
	}
	if json.Unmarshal(data, (*[]string)(v)) != nil {
		return errors.New("each of the headers must be a text, or a list of texts")
	}
	return nil
}

func (api *API) resolveOperation(r *http.Request) (Operation, error) {
	given, err := decode[Resolution](r)
	if err != nil {
		return Operation{}, err
	}
	header := make(map[string][]string)
	for name, values := range given.Headers {
		header[name] = values
	}
	var ending idempotency.Settlement
	if ending.Response, err = idempotency.Compose(given.Status, header, given.Body); err != nil {
		return Operation{}, check(err)
	}
	rec, err := api.unknownOperation(r)
	if err != nil {
		return Operation{}, err
	}
	if ending.Charge, err = api.lateCharge(r.Context(), &rec.Operation, given.Cost); err != nil {
		return Operation{}, err
	}
	view := viewOperation(*rec)
	view.State, view.Charged = "done", view.Charged+given.Cost
	ctx := api.audited(r, view.Account, view.ID, Resolution{Status: given.Status, Cost: given.Cost}) // a response can hold secrets
	return view, explainOperation(api.Keeper.Resolve(ctx, rec, ending))
}

// lateCharge returns the charge for an operation, on the day that it began, or nil for no cost.
func (api *API) lateCharge(ctx context.Context, op *idempotency.Operation, cost int64) (*ledger.Charge, error) {
	switch {
	case cost == 0:
		return nil, nil
	case cost < 0 || cost > ledger.MaxCost:
		return nil, invalid("cost must be from 0 to %d", ledger.MaxCost)
	case op.Account == "":
		return nil, invalid("this operation's caller has no account to charge: leave cost out")
	case op.Charged > 0:
		return nil, conflict("This operation has been charged %d already, since its client left a stream. Leave cost out.", op.Charged)
	}
	account, err := api.Store.AccountByID(ctx, op.Account)
	if err != nil {
		return nil, err
	}
	h := &ledger.Hold{
		Account: op.Account, Terms: api.Plans.TermsOf(account, api.Plans.Of(account), time.Now()), Day: ledger.DayOf(time.UnixMilli(op.StartedAt)),
		Origin: ledger.Origin{RequestID: op.RequestID, Environment: string(auth.Live)},
	}
	if rand.Read(h.Token[:]); op.KeyID != "" {
		switch k, err := api.key(ctx, op.KeyID); {
		case err == nil:
			h.Key, h.Origin.KeyID, h.Origin.Environment = k.Terms(), k.ID, string(k.Environment)
		case !isNotFound(err): // as one that has left the config is
			return nil, err
		}
	}
	return &ledger.Charge{Hold: h, Cost: cost}, nil
}
