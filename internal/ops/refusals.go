package ops

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

type refusalStore interface {
	ListRefusals(ctx context.Context, account string) ([]refusal.Stored, error)
	ReadRefusals(ctx context.Context, which []refusal.Stored) ([]refusal.Record, error)
}

// ListRefusalsInput is the input of ListRefusals.
type ListRefusalsInput struct {
	RequestID *string `query:"request_id"`
	Account   *string `query:"account"`
	Paging
}

// ListRefusals lists refused requests, latest first.
func (s *Service) ListRefusals(ctx context.Context, actor Actor, in ListRefusalsInput) (Page[refusal.Record], error) {
	err := cmp.Or(actor.requireOnList(in.Account, Owner), checkFilter("request_id", in.RequestID), in.validate())
	if err != nil {
		return Page[refusal.Record]{}, err
	}
	ctx = longwork.Context(ctx)
	all, err := s.readRefusals(ctx, valueOf(in.Account))
	if err != nil {
		return Page[refusal.Record]{}, err
	}
	all = slices.DeleteFunc(all, func(r refusal.Stored) bool {
		return r.Expired(s.now()) || in.RequestID != nil && r.RequestID != *in.RequestID
	})
	chosen, next := cutPage(all, in.Paging, func(r refusal.Stored) string {
		return latestFirst(time.UnixMilli(r.At)) + r.RequestID + " " + r.Code + " " + r.Owner
	})
	records, err := s.refusals.ReadRefusals(ctx, chosen)
	return newPage(records, next), err
}

// readRefusals includes the refusals that this node had not saved yet.
func (s *Service) readRefusals(ctx context.Context, account string) ([]refusal.Stored, error) {
	s.node.Refusals.Save(ctx)
	return s.refusals.ListRefusals(ctx, account)
}
