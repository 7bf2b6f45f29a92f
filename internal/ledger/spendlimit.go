package ledger

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// Notice says that a spend limit has refused a request in a period. An account keeps its last notice, so
// that few events tell of such refusals.
type Notice struct {
	Limit       int64     `json:"limit"`
	PeriodStart time.Time `json:"period_start"`
	// Remaining is what the limit had left.
	Remaining int64 `json:"remaining"`
}

// IsNews reports whether a notice says more than the last. One large request can be refused with most of a limit
// left, so the first refusal in the limit's last tenth is news too.
func (n Notice) IsNews(last Notice) bool {
	if n.Limit != last.Limit || !n.PeriodStart.Equal(last.PeriodStart) {
		return true
	}
	return crossed(n.Limit/10, last.Remaining-n.Remaining, n.Remaining)
}

// Notices keeps each account's last notice.
type Notices interface {
	// NoteSpendLimit gives an account a notice, and writes its event, unless the notice is no news or
	// the account has been erased.
	NoteSpendLimit(ctx context.Context, account string, generation erasure.AccountGeneration, n Notice) error
}

// NoteRefusal stores a notice, in the background, if it is the spend limit that has refused the hold.
// last is the account's last notice.
func (h *LiveHold) NoteRefusal(last Notice) {
	if h.lacks(h.Before) != PostpaidBucket {
		return
	}
	start, _ := h.Terms.Span(h.Day)
	notice := Notice{Limit: *h.Terms.SpendLimit, PeriodStart: start, Remaining: h.Before.Left(PostpaidBucket)}
	if !notice.IsNews(last) {
		return
	}
	if _, busy := h.holds.noticing.LoadOrStore(h.Account, nil); busy {
		return
	}
	note := func(ctx context.Context) error {
		return h.holds.Notices.NoteSpendLimit(ctx, h.Account, h.Generation, notice)
	}
	// If it fails, the next refusal tries again.
	h.holds.Retrier.Go(h.Owner, time.Minute, note, func(bool) { h.holds.noticing.Delete(h.Account) })
}
