package redis

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

const sweepEvery = 5 * time.Second

var (
	dueScript   = loadScript("clock", "due")
	lapseScript = loadScript("clock", "outbox", "operation", "lapse")
)

// sweepOpen tells of the operations whose leases have lapsed, and drops those that
// have expired from the list of open ones. What fails is left to the next sweep.
func (s *Store) sweepOpen(ctx context.Context) {
	calls := make([]*call, shard.Count)
	for i := range calls {
		calls[i] = dueScript.call(shard.Shard(i), []string{s.key(shard.Shard(i), "open")})
	}
	if s.link.do(ctx, calls...) != nil {
		return
	}
	for _, c := range calls {
		_ = s.tellLapses(ctx, parseIDs(c.texts())...)
	}
}

// tellLapses writes the event of each of these operations whose lease has lapsed with none.
func (s *Store) tellLapses(ctx context.Context, ids ...idempotency.ID) error {
	lapsed, err := s.unknownAmong(ctx, ids)
	if err != nil {
		return err
	}
	calls := make([]*call, len(lapsed))
	for i, rec := range lapsed {
		calls[i] = s.emitting(s.operationCall(lapseScript, rec.ID, nil, rec.Token[:]), func() []outbox.Draft {
			return []outbox.Draft{outbox.OfOperation(rec.ID, rec.Token, &rec.Operation, nil)}
		})
	}
	return s.link.do(ctx, calls...)
}

func parseIDs(members []string) (ids []idempotency.ID) {
	for _, member := range members {
		if len(member) == len(idempotency.ID{}) {
			ids = append(ids, idempotency.ID([]byte(member)))
		}
	}
	return ids
}
