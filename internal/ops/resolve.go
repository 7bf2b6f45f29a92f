package ops

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Resolution is the response that an operation's retries are to get.
type Resolution struct {
	Status  int                     `json:"status" schema:"minimum: 200, maximum: 599"`
	Headers map[string]HeaderValues `json:"headers,omitempty"`
	Body    string                  `json:"body,omitempty"`
	// Charged to the operation's account, whatever that has left.
	Cost int64 `json:"cost,omitempty"`
}

func (r Resolution) response() (*idempotency.Response, error) {
	header := make(map[string][]string)
	for name, values := range r.Headers {
		header[name] = values
	}
	response, err := idempotency.Compose(r.Status, header, r.Body)
	return response, check(err)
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

// ResolveOperationInput is the input of ResolveOperation.
type ResolveOperationInput struct {
	ID         string `path:"id"`
	Resolution `body:"json"`
}

// ResolveOperation gives a request whose outcome is unknown its response, and charges for it.
func (s *Service) ResolveOperation(ctx context.Context, actor Actor, in ResolveOperationInput) (Operation, error) {
	response, responseErr := in.response()
	if err := cmp.Or(actor.Require(Operator), responseErr); err != nil {
		return Operation{}, err
	}
	rec, err := s.operationToChange(ctx, actor, in.ID)
	if err != nil {
		return Operation{}, err
	}
	charge, err := s.lateCharge(ctx, &rec.Operation, in.Cost)
	if err != nil {
		return Operation{}, err
	}
	view := viewOperation(*rec)
	view.State = "done"
	view.Charged += in.Cost
	details := Resolution{Status: in.Status, Cost: in.Cost} // the headers and the body can hold secrets
	ctx = s.audited(ctx, actor, in, change{account: view.Account, target: view.ID, details: details})
	err = s.node.Keeper.Resolve(ctx, rec, idempotency.Settlement{Response: response, Charge: charge})
	return view, explain(err)
}

// lateCharge returns the charge for an operation, on the day that it began, or nil for no cost.
func (s *Service) lateCharge(ctx context.Context, op *idempotency.Operation, cost int64) (*ledger.Charge, error) {
	switch {
	case cost == 0:
		return nil, nil
	case cost < 0 || cost > ledger.MaxCost:
		return nil, Invalidf("cost must be from 0 to %d", ledger.MaxCost)
	case op.Account == "":
		return nil, Invalidf("this operation's caller has no account to charge: leave cost out")
	case op.Charged > 0:
		return nil, refuse(Conflict,
			"This operation has been charged %d already, since its client left a stream. Leave cost out.", op.Charged)
	}
	acct, err := s.accounts.AccountByID(ctx, op.Account)
	if err != nil {
		return nil, err
	}
	hold := &ledger.Hold{
		Account: op.Account,
		Terms:   s.Plans.TermsOf(acct, s.Plans.For(acct), s.now()),
		Day:     ledger.DayOf(time.UnixMilli(op.StartedAt)),
		Origin:  ledger.Origin{RequestID: op.RequestID, Environment: string(auth.Live)},
	}
	rand.Read(hold.Token[:])
	if op.KeyID != "" {
		switch k, err := s.key(ctx, op.KeyID); {
		case err == nil:
			hold.Key = k.Terms()
			hold.Origin.KeyID, hold.Origin.Environment = k.ID, string(k.Environment)
		case !isNotFound(err): // a key can have left the config
			return nil, err
		}
	}
	return &ledger.Charge{Hold: hold, Cost: cost}, nil
}
