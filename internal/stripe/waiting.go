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

// mayHave reports whether Stripe may have a report for its customer, so that it must be sent again as it was.
func mayHave(r ledger.Report) bool { return !r.InDoubtSince.IsZero() && r.Customer != "" }

// obstacle returns why a report would be on no invoice if it were sent now, or "".
func obstacle(account *account.Account, r ledger.Report, now time.Time) ReportState {
	switch customer := account.Stripe; {
	case mayHave(r):
		return ""
	case account.StripeCustomer == "":
		return NoCustomer
	case customer != nil && len(customer.Subscriptions) > 0 && !customer.Subscribes() && now.Sub(r.Since) >= maxBackdating:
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

// EachUnreported gives them all, in any order.
func EachUnreported(ctx context.Context, store Store, each func(Unreported)) error {
	// They are gathered first, since the embedded store cannot be read from within its own snapshot.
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
			state := cmp.Or(obstacle(account, r, now), Waiting)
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
	// Error is why the oldest that has failed did.
	Error string
}

// Summarizer reads a store's Summary, and keeps it for a while if that was slow.
type Summarizer struct{ kept cached.Result[Summary] }

// summaryWait bounds how long health and the metrics wait for a new Summary.
const summaryWait = 2 * time.Second

// Summary returns it, or the last one if a new one takes long.
func (s *Summarizer) Summary(ctx context.Context, store Store) (Summary, error) {
	ctx, cancel := context.WithTimeout(ctx, summaryWait)
	defer cancel()
	sum, _, err := s.kept.Get(ctx, 0, func(ctx context.Context) (Summary, error) { return summarize(ctx, store) })
	return sum, err
}

func summarize(ctx context.Context, store Store) (Summary, error) {
	var sum Summary
	var failedSince time.Time
	err := EachUnreported(ctx, store, func(r Unreported) {
		if sum.Reports, sum.Amount = sum.Reports+1, sum.Amount+r.Amount; r.State != Waiting {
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

// Age returns that of the oldest usage, or zero.
func (s Summary) Age() time.Duration {
	if s.Oldest.IsZero() {
		return 0
	}
	return max(time.Since(s.Oldest), 0).Round(time.Millisecond)
}
