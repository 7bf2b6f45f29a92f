package stripe

import (
	"cmp"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/cached"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// ReportState is why a report is not with Stripe.
type ReportState string

// The states. All but the first need an operator.
const (
	Waiting        ReportState = "waiting"
	NoCustomer     ReportState = "no_customer"
	NoSubscription ReportState = "no_subscription"
	Rejected       ReportState = "rejected"
	Unknown        ReportState = "unknown"
)

// stripeMayHave reports whether Stripe may have a report for its customer, so that it must be sent again as it was.
func stripeMayHave(r ledger.Report) bool { return !r.InDoubtSince.IsZero() && r.Customer != "" }

// whyUnbillable returns why a report would be on no invoice if it were sent now, or "".
func whyUnbillable(account *account.Account, r ledger.Report, now time.Time) ReportState {
	customer := account.Stripe
	hasCanceled := customer != nil && len(customer.Subscriptions) > 0 && !customer.Subscribes()
	switch {
	case stripeMayHave(r):
		return ""
	case account.StripeCustomer == "":
		return NoCustomer
	case hasCanceled && now.Sub(r.Since) >= maxBackdating:
		return NoSubscription
	default:
		return ""
	}
}

// Unreported is a report that Stripe is not known to have.
type Unreported struct {
	Account string
	State   ReportState
	ledger.Report
}

// BacklogReader is what finding unreported usage needs of a store.
type BacklogReader interface {
	account.Lookup
	EachBacklog(ctx context.Context, each func(account string, b ledger.Backlog)) error
}

// EachUnreported gives every unreported report, in any order.
func EachUnreported(ctx context.Context, store BacklogReader, each func(Unreported)) error {
	// The backlogs are gathered first, since the embedded store cannot be read from within its own snapshot.
	backlogs := make(map[string]ledger.Backlog)
	if err := store.EachBacklog(ctx, func(account string, b ledger.Backlog) { backlogs[account] = b }); err != nil {
		return err
	}
	now := time.Now()
	for id, b := range backlogs {
		account, err := store.AccountByID(ctx, id)
		if err != nil {
			return err
		}
		for _, r := range b.All() {
			state := cmp.Or(whyUnbillable(account, r, now), Waiting)
			if r.Unknown(now) {
				state = Unknown
			} else if state == Waiting && !r.RetryAt.IsZero() {
				state = Rejected
			}
			each(Unreported{id, state, r})
		}
	}
	return nil
}

// Summary is the sum of what is unreported.
type Summary struct {
	Reports int
	Amount  int64
	// Stuck counts the reports that need an operator.
	Stuck  int
	Oldest time.Time
	// Error is the error of the oldest report that has failed.
	Error string
}

// Summarizer reads a store's Summary, and keeps it for a while if that was slow.
type Summarizer struct{ cache cached.Result[Summary] }

// summaryWait bounds how long health and the metrics wait for a new Summary.
const summaryWait = 2 * time.Second

// Summary returns the store's summary, or the previous summary if the store takes long.
func (s *Summarizer) Summary(ctx context.Context, store BacklogReader) (Summary, error) {
	ctx, cancel := context.WithTimeout(ctx, summaryWait)
	defer cancel()
	sum, _, err := s.cache.Get(ctx, 0, func(ctx context.Context) (Summary, error) { return summarize(ctx, store) })
	return sum, err
}

func summarize(ctx context.Context, store BacklogReader) (Summary, error) {
	var sum Summary
	var failedSince time.Time
	err := EachUnreported(ctx, store, func(r Unreported) {
		sum.Reports++
		sum.Amount += r.Amount
		if r.State != Waiting {
			sum.Stuck++
		}
		if sum.Oldest.IsZero() || r.Since.Before(sum.Oldest) {
			sum.Oldest = r.Since
		}
		if r.Error != "" && (sum.Error == "" || r.Since.Before(failedSince)) {
			sum.Error, failedSince = r.Error, r.Since
		}
	})
	return sum, err
}

// Age returns the age of the oldest usage, or zero.
func (s Summary) Age() time.Duration {
	if s.Oldest.IsZero() {
		return 0
	}
	return max(time.Since(s.Oldest), 0).Round(time.Millisecond)
}
