package billing

import (
	"context"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/erasure"
)

// Notice says that a spend limit has refused a request in a period. An account keeps its last, so that there is one event for each.
type Notice struct {
	Limit       int64     `json:"limit"`
	PeriodStart time.Time `json:"period_start"`
}

// Equal reports whether two notices are of one limit and period.
func (n Notice) Equal(other Notice) bool {
	return n.Limit == other.Limit && n.PeriodStart.Equal(other.PeriodStart)
}

// Notices keeps them.
type Notices interface {
	// NoteSpendLimit gives an account a notice, and writes its event, unless it has that notice or has been erased.
	NoteSpendLimit(ctx context.Context, account string, life erasure.Life, n Notice) error
}

// NoteRefusal stores, in the background, the notice of a hold that its spend limit has refused. last is the account's.
func (res *Reservation) NoteRefusal(last Notice) {
	if !res.Limited() || !res.Before.keyCovers(&res.Hold) {
		return
	}
	r, notice := res.reserver, Notice{Limit: *res.Terms.SpendLimit}
	if notice.PeriodStart, _ = res.Terms.Span(res.Day); notice.Equal(last) {
		return
	}
	if _, busy := r.noticing.LoadOrStore(res.Account, nil); !busy {
		// If it fails, the next refusal tries again.
		r.Retrier.Go(time.Minute, func(ctx context.Context) error { return r.Notices.NoteSpendLimit(ctx, res.Account, res.Life, notice) },
			func(bool) { r.noticing.Delete(res.Account) })
	}
}

// ValidateSpendLimit takes nil for none.
func ValidateSpendLimit(limit *int64) error {
	if limit != nil && (*limit < 0 || *limit > MaxQuota) {
		return fmt.Errorf("spend_limit must be from 0 to %d, not %d", int64(MaxQuota), *limit)
	}
	return nil
}
