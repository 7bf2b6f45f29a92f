package ops

import (
	"cmp"
	"context"
	"encoding/json"
	"reflect"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

type auditStore interface {
	RecordAudit(ctx context.Context) error
	Audit(ctx context.Context, account, cursor string, n int) (page []audit.Entry, next string, err error)
}

// change is what the audit records of an operation, besides who called which.
type change struct {
	account, target string
	// details may be nil, and must hold no secret.
	details any
}

// audited returns the context for the call to the store that makes a change. The store writes the
// audit's entry in the same commit. The entry's action is the route that takes the input.
func (s *Service) audited(ctx context.Context, actor Actor, input any, c change) context.Context {
	entry := &audit.Entry{
		ID:      audit.NewID(),
		Time:    s.now().UTC().Truncate(time.Microsecond),
		Action:  RouteOf(reflect.TypeOf(input)).Pattern(),
		Account: c.account,
		Target:  c.target,
		Actor:   actor.Actor,
	}
	if c.details != nil {
		entry.Details, _ = json.Marshal(c.details) // it fails only for a time that is about to be refused
	}
	return audit.With(ctx, entry)
}

// auditAhead writes the audit's entry by itself, before a change that takes more than one commit.
func (s *Service) auditAhead(ctx context.Context, actor Actor, input any, c change) error {
	return s.audit.RecordAudit(s.audited(ctx, actor, input, c))
}

// ListAuditInput is the input of ListAudit.
type ListAuditInput struct {
	Account *string `query:"account"`
	Paging
}

// ListAudit lists the changes that have been made, latest first.
func (s *Service) ListAudit(ctx context.Context, actor Actor, in ListAuditInput) (Page[audit.Entry], error) {
	if err := cmp.Or(actor.requireOnList(in.Account, Operator), in.validate()); err != nil {
		return Page[audit.Entry]{}, err
	}
	entries, next, err := s.audit.Audit(longwork.Context(ctx), valueOf(in.Account), in.position(), in.size())
	return newPage(entries, next), err
}
