package ops

import (
	"cmp"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

type operationStore interface {
	UnknownOperations(ctx context.Context, after idempotency.ID, n int) ([]idempotency.Record, error)
	UnknownOperation(ctx context.Context, id idempotency.ID) (*idempotency.Record, error)
}

// StateUnknown is the state of a keyed request whose outcome is unknown.
const StateUnknown = "unknown"

// Operation is a keyed request whose outcome is unknown, or was until now.
type Operation struct {
	ID             string    `json:"id"`
	State          string    `json:"state" schema:"enum: [unknown, done]"`
	Account        string    `json:"account"`
	IdempotencyKey string    `json:"idempotency_key"`
	Method         string    `json:"method"`
	Path           string    `json:"path"`
	RequestID      string    `json:"request_id"`
	StartedAt      time.Time `json:"started_at"`
	KeyID          string    `json:"key_id"`
	// What the request has been charged already.
	Charged int64 `json:"charged"`
}

func viewOperation(rec idempotency.Record) Operation {
	return Operation{
		ID:             rec.ID.String(),
		State:          StateUnknown,
		Account:        rec.Operation.Account,
		IdempotencyKey: rec.Operation.Key,
		Method:         rec.Operation.Method,
		Path:           rec.Operation.Path,
		RequestID:      rec.Operation.RequestID,
		StartedAt:      time.UnixMilli(rec.Operation.StartedAt).UTC(),
		KeyID:          rec.Operation.KeyID,
		Charged:        rec.Operation.Charged,
	}
}

// ListOperationsInput is the input of ListOperations.
type ListOperationsInput struct {
	State string `query:"state" required:"true" schema:"enum: [unknown]"`
	Paging
}

// ListOperations lists the keyed requests whose outcome is unknown.
func (s *Service) ListOperations(ctx context.Context, actor Actor, in ListOperationsInput) (Page[Operation], error) {
	after, isID := idempotency.ParseID(in.position())
	switch err := cmp.Or(actor.Require(Operator), in.validate()); {
	case err != nil:
		return Page[Operation]{}, err
	case in.State != StateUnknown:
		return Page[Operation]{}, Invalidf("give state=unknown: only those operations can be listed")
	case !isID && in.position() != "":
		return Page[Operation]{}, errBadCursor
	}
	records, err := s.operations.UnknownOperations(longwork.Context(ctx), after, in.size()+1)
	records, next := firstPage(records, in.Paging, func(rec idempotency.Record) string { return rec.ID.String() })
	return newPage(mapped(records, viewOperation), next), err
}

// operationToChange returns a keyed request whose outcome is unknown, to an operator.
func (s *Service) operationToChange(ctx context.Context, actor Actor, id string) (*idempotency.Record, error) {
	if err := actor.Require(Operator); err != nil {
		return nil, err
	}
	parsed, ok := idempotency.ParseID(id)
	if !ok {
		return nil, notFound("operation")
	}
	rec, err := s.operations.UnknownOperation(ctx, parsed)
	return rec, explain(err)
}

// FreeOperationInput is the input of FreeOperation.
type FreeOperationInput struct {
	ID string `path:"id"`
}

// FreeOperation frees the key of a request whose outcome is unknown, so that its next retry runs again.
func (s *Service) FreeOperation(ctx context.Context, actor Actor, in FreeOperationInput) (Deleted, error) {
	rec, err := s.operationToChange(ctx, actor, in.ID)
	if err != nil {
		return Deleted{}, err
	}
	ctx = s.audited(ctx, actor, in, change{account: rec.Operation.Account, target: rec.ID.String()})
	return deleted(rec.ID.String()), explain(s.node.Keeper.Forget(ctx, rec.ID))
}
