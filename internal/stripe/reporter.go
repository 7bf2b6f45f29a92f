package stripe

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

const (
	// reportsAtOnce is how many calls a round makes at a time, each for another customer.
	reportsAtOnce = 16
	// leaseName differs from every sink's name, which has no colon. A lease is renewed at this interval during a round.
	leaseName  = "stripe:usage"
	renewEvery = 2 * time.Second
	// maxRetryPause bounds the pause after Stripe has rejected a report.
	maxRetryPause = time.Hour
	// maxBackdating is less than the hour for which Stripe keeps a period's invoice open. Older
	// usage is sent with no time, and so is billed in the present period, and not lost in a closed period.
	maxBackdating = 30 * time.Minute
)

// Reporting is what the config says of postpaid usage.
type Reporting struct {
	Client *Client
	// Meter is the name of the meter events.
	Meter string
	Every time.Duration
}

// ReporterStore is what a Reporter needs of a store.
type ReporterStore interface {
	BacklogReader
	UpdateBacklog(ctx context.Context, account string, change func(*ledger.Backlog) error) error
	// Lead makes holder the one reporter, for a lease, unless another is. A lease of zero gives that up.
	Lead(ctx context.Context, name, holder string, lease time.Duration) (bool, error)
}

// Reporter sends each account's backlog to Stripe, exactly once.
//
// A report is fixed, and marked as in doubt, in the store before it is sent. It is then sent until Stripe takes it
// or says that it has it. If that takes so long that Stripe could have forgotten its identifier, it is left to an
// operator. None of this rests on the lease, which only spares the nodes of a fleet from doing the same work.
type Reporter struct {
	Reporting
	Store ReporterStore
	Log   *zap.Logger
	// Now is the clock by which reports age.
	Now func() time.Time

	// failingSince is when calls began to be left in doubt, and probeAt when a new report may next be put at that risk.
	failingSince, probeAt time.Time
	// lastFailure is what was last logged.
	lastFailure string
}

// Run reports until ctx ends.
func (r *Reporter) Run(ctx context.Context) {
	holder, lease := rand.Text(), r.Every+3*renewEvery
	lead := func() bool {
		leads, _ := r.Store.Lead(ctx, leaseName, holder, lease) // the store logs its failure
		return leads
	}
	background.Every(ctx, r.Every, func() {
		if lead() {
			var renewal background.Repeater
			renewal.Start(renewEvery, func() { lead() })
			defer renewal.Stop()
			r.Round(ctx)
		}
	})
	_, _ = r.Store.Lead(context.WithoutCancel(ctx), leaseName, holder, 0) // or else it lapses
}

// due is a report that is to be sent.
type due struct {
	account string
	ledger.Report
}

// Round sends each account's next report. Reports in doubt go first, since they cannot wait for ever.
// While none gets through, new reports are tried ever less often. Otherwise an outage of days would
// leave every account to an operator.
func (r *Reporter) Round(ctx context.Context) {
	doubtful, fresh := r.survey(ctx)
	result := r.sendAll(ctx, doubtful, false)
	now := r.Now()
	if result.taken > 0 || !result.doubted {
		r.failingSince, r.probeAt = time.Time{}, time.Time{}
	}
	if len(fresh) > 0 && !now.Before(r.probeAt) {
		first := r.sendAll(ctx, fresh[:1], true)
		result.add(first)
		if first.failure == nil || first.rejected {
			result.add(r.sendAll(ctx, fresh[1:], true))
		}
		r.probeAt = time.Time{}
		if result.doubted && result.taken == 0 {
			r.failingSince = cmp.Or(r.failingSince, now)
			r.probeAt = now.Add(now.Sub(r.failingSince))
		}
	}
	if ctx.Err() == nil {
		r.log(result)
	}
}

// survey returns the reports that are due. The reports that have been tried least come first, so that none
// holds up the rest.
func (r *Reporter) survey(ctx context.Context) (doubtful, fresh []due) {
	var all []due
	ctx = longwork.Context(ctx)
	_ = r.Store.EachBacklog(ctx, func(account string, b ledger.Backlog) { // the rest waits for the next round
		if report, ok := b.Next(r.Now()); ok {
			all = append(all, due{account, report})
		}
	})
	slices.SortFunc(all, func(a, b due) int {
		return cmp.Or(cmp.Compare(a.Attempts, b.Attempts), a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID))
	})
	for _, d := range slices.CompactFunc(all, func(a, b due) bool { return a.ID == b.ID }) {
		if stripeMayHave(d.Report) {
			doubtful = append(doubtful, d)
			continue
		}
		account, err := r.Store.AccountByID(ctx, d.account)
		if err == nil && whyUnbillable(account, d.Report, r.Now()) == "" {
			d.Customer = account.StripeCustomer
			fresh = append(fresh, d)
		}
	}
	return doubtful, fresh
}

// result is how some reports have fared.
type result struct {
	taken int
	// failure is the last failure. rejected says that it was about its report alone, and doubted
	// that Stripe may have taken a report that failed.
	failure           *Error
	rejected, doubted bool
}

func (r *result) add(other result) {
	if other.failure != nil {
		r.failure, r.rejected = other.failure, other.rejected
	}
	r.taken += other.taken
	r.doubted = r.doubted || other.doubted
}

// sendAll sends each customer's reports in turn, as Stripe asks. With stopEarly, it stops at a
// failure that other reports would meet too.
func (r *Reporter) sendAll(ctx context.Context, reports []due, stopEarly bool) (all result) {
	var lanes [reportsAtOnce][]due
	for _, d := range reports {
		lane := &lanes[shard.Of(d.Customer)%reportsAtOnce]
		*lane = append(*lane, d)
	}
	var mu sync.Mutex
	var stopped atomic.Bool
	var wg sync.WaitGroup
	for _, lane := range lanes {
		wg.Go(func() {
			for i := 0; i < len(lane) && ctx.Err() == nil && !stopped.Load(); i++ {
				one := r.send(ctx, lane[i])
				if stopEarly && one.failure != nil && !one.rejected {
					stopped.Store(true)
				}
				mu.Lock()
				all.add(one)
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	return all
}

var errNotDue = errors.New("another node has dealt with the report")

func (r *Reporter) send(ctx context.Context, d due) result {
	var before, sent ledger.Report
	err := r.Store.UpdateBacklog(ctx, d.account, func(b *ledger.Backlog) error {
		now := r.Now().UTC()
		if next, ok := b.Next(now); !ok || next.ID != d.ID {
			return errNotDue
		}
		report := b.Find(d.ID)
		before = *report
		if !stripeMayHave(before) {
			report.Customer = d.Customer
		}
		report.Attempts++
		report.InDoubtSince = cmp.Or(report.InDoubtSince, now)
		sent = *report
		return nil
	})
	if err != nil || sent.Unknown(r.Now()) {
		return result{}
	}
	failure := r.post(ctx, sent)
	// If we have never sent it, a copy of this store has, and perhaps with another amount.
	sentByCopy := failure.isDuplicate() && before.Attempts == 0 && before.InDoubtSince.IsZero()
	if failure.isDuplicate() && !sentByCopy {
		failure = nil
	}
	outcome := result{taken: 1}
	if failure != nil {
		outcome = result{
			failure: failure, rejected: hasStatus(failure, http.StatusBadRequest, http.StatusNotFound),
			doubted: failure.inDoubt(),
		}
	}
	// If this fails, the report stays in doubt, and is sent again.
	_ = r.Store.UpdateBacklog(context.WithoutCancel(ctx), d.account, func(b *ledger.Backlog) error {
		switch report := b.Find(d.ID); {
		case report == nil, failure != nil && report.Attempts != sent.Attempts:
			return errNotDue
		case failure == nil:
			b.Remove(d.ID)
		case sentByCopy:
			report.InDoubtSince = sent.InDoubtSince.Add(-ledger.DeduplicatedFor)
			report.Error = "Stripe has an event with this identifier from before the store was restored " +
				"or failed over, whose amount may differ"
		default:
			r.noteFailure(report, before, outcome)
		}
		return nil
	})
	return outcome
}

func (r *Reporter) noteFailure(report *ledger.Report, before ledger.Report, outcome result) {
	report.Error, report.RetryAt = outcome.failure.Error(), time.Time{}
	if !outcome.doubted {
		report.InDoubtSince = before.InDoubtSince
	}
	if outcome.rejected {
		now := r.Now().UTC()
		report.RetryAt = now.Add(min(now.Sub(report.Since), maxRetryPause))
	}
}

func (r *Reporter) post(ctx context.Context, report ledger.Report) *Error {
	params := url.Values{
		"event_name": {r.Meter}, "identifier": {report.ID},
		"payload[stripe_customer_id]": {report.Customer}, "payload[value]": {strconv.FormatInt(report.Amount, 10)},
	}
	if age := r.Now().Sub(report.Since); age >= 0 && age < maxBackdating {
		params.Set("timestamp", strconv.FormatInt(report.Since.Unix(), 10))
	}
	// With an idempotency key, Stripe would repeat a failure for a day.
	event := call{method: http.MethodPost, path: "/v1/billing/meter_events", params: params}
	_, err := r.Client.try(ctx, event, new(struct{}))
	return err
}

// isDuplicate reports whether Stripe has a meter event's identifier already. e may be nil.
func (e *Error) isDuplicate() bool {
	if e == nil || e.Status != http.StatusBadRequest {
		return false
	}
	return e.Code == "duplicate_meter_event" ||
		strings.Contains(e.Message, "already exists") && strings.Contains(e.Message, "identifier")
}

// log tells when reporting begins to fail, or fails in another way, and when it works again.
func (r *Reporter) log(round result) {
	switch {
	case round.failure != nil && fmt.Sprint(round.failure.Status) != r.lastFailure:
		r.lastFailure = fmt.Sprint(round.failure.Status)
		r.Log.Warn("usage could not be reported to Stripe, and is kept until it can", zap.Error(round.failure))
	case round.failure == nil && round.taken > 0 && r.lastFailure != "":
		r.lastFailure = ""
		r.Log.Info("usage is being reported to Stripe again")
	}
}
