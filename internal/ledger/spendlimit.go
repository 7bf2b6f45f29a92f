package ledger

import (
	"context"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// Notice says that a spend limit has refused a request in a period. An account keeps its last, so that few events tell of that.
type Notice struct {
	Limit       int64     `json:"limit"`
	PeriodStart time.Time `json:"period_start"`
	// Remaining is what the limit had left.
	Remaining int64 `json:"remaining"`
}

// IsNews reports whether a notice says more than the last. One large request can be refused with most of a limit
// left, so the first refusal in its last tenth is news too.
func (n Notice) IsNews(last Notice) bool {
	return n.Limit != last.Limit || !n.PeriodStart.Equal(last.PeriodStart) || Crossed(n.Limit/10, last.Remaining-n.Remaining, n.Remaining)
}

// Notices keeps them.
type Notices interface {
	// NoteSpendLimit gives an account a notice, and writes its event, unless that is no news, or the account has been erased.
	NoteSpendLimit(ctx context.Context, account string, life erasure.AccountGeneration, n Notice) error
}

// NoteRefusal stores, in the background, the notice of a hold that its spend limit has refused. last is the account's.
func (res *Reservation) NoteRefusal(last Notice) {
	if !res.Limited() || !res.Before.keyCovers(&res.Hold) {
		return
	}
	r, notice := res.reserver, Notice{Limit: *res.Terms.SpendLimit, Remaining: res.Before.Postpaid}
	if notice.PeriodStart, _ = res.Terms.Span(res.Day); !notice.IsNews(last) {
		return
	}
	if _, busy := r.noticing.LoadOrStore(res.Account, nil); !busy {
		// If it fails, the next refusal tries again.
		note := func(ctx context.Context) error {
			return r.Notices.NoteSpendLimit(ctx, res.Account, res.Generation, notice)
		}
		r.Retrier.Go(res.Owner, time.Minute, note, func(bool) { r.noticing.Delete(res.Account) })
	}
}

// ValidateSpendLimit takes nil for none.
func ValidateSpendLimit(limit *int64) error {
	if limit != nil && (*limit < 0 || *limit > MaxQuota) {
		return fmt.Errorf("spend_limit must be from 0 to %d, not %d", int64(MaxQuota), *limit)
	}
	return nil
}
