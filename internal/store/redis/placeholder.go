package redis

import (
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// placeholderWindows counts the rate windows that each owner has opened through this node by choosing a
// placeholder's value. An owner can open any number of windows, and each takes some of Redis's memory.
type placeholderWindows struct{ count room.Count }

// checkPlaceholderWindows refuses an owner who crowds the store with such windows.
func (s *Store) checkPlaceholderWindows(spend *limit.Spend, now time.Time) error {
	if !spend.ByPlaceholder {
		return nil
	}
	fill := s.Fill(shard.Shard(spend.Counter[0]))
	if !share.InLastFifth(fill.Used, fill.Size) {
		return nil
	}
	held := s.byPlaceholder.count.Held(spend.Owner, now)
	if !share.Crowds(held, fill.Used, fill.Size) {
		return nil
	}
	share.Over("windows", spend.Owner)
	return errors.Join(problem.ShareExceeded, storeerr.ErrNotSent)
}

// note counts each window of which an admitted spend is the first. numbers and place are as for decide.
func (w *placeholderWindows) note(spend *limit.Spend, numbers []int64, place int64, now time.Time) {
	if !spend.ByPlaceholder || spend.Cost == 0 {
		return
	}
	for i, l := range spend.Limits {
		if usedAfter(spend, numbers, place, i) == spend.Cost {
			w.count.Add(room.Record{Owner: spend.Owner, Expires: now.Add(l.Window)}, now)
		}
	}
}
