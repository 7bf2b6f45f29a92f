package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// Report is postpaid usage that Stripe is not known to have.
type Report struct {
	// ID is the identifier of its meter event.
	ID      string    `json:"id"`
	Account string    `json:"account"`
	Amount  int64     `json:"amount"`
	Since   time.Time `json:"since"`
	// State is waiting, no_customer, no_subscription, rejected or unknown.
	State string `json:"state"`
	// Customer is whom it was last sent for.
	Customer string `json:"customer"`
	Attempts int    `json:"attempts"`
	Error    string `json:"error"`
}

func viewReport(r stripe.Unreported) Report {
	return Report{r.ID, r.Account, r.Amount, r.Since, string(r.State), r.Customer, r.Attempts, r.Error}
}

// Unreported is the sum of the reports.
type Unreported struct {
	Reports int   `json:"reports"`
	Amount  int64 `json:"amount"`
	// Stuck counts those whose state is not waiting.
	Stuck     int      `json:"stuck"`
	OldestAge Duration `json:"oldest_age"`
}

// unreported returns nil if the config has no key for Stripe, or the store fails.
func (api *API) unreported(ctx context.Context) (view *Unreported, warnings []string) {
	if api.Stripe.Client == nil {
		return nil, nil
	}
	sum, err := cmp.Or(api.Unreported, new(stripe.Summarizer)).Summary(ctx, api.Store)
	if err != nil {
		return nil, nil
	}
	switch {
	case api.Unreported == nil && sum.Reports > 0:
		warnings = append(warnings, "usage waits for Stripe, and the config no longer has a meter to send it to; see: caddy tollgate stripe reports")
	case sum.Stuck > 0:
		warnings = append(warnings, fmt.Sprintf("%d of the reports of usage will not reach Stripe without you; see: caddy tollgate stripe reports", sum.Stuck))
	case sum.Error != "":
		warnings = append(warnings, "usage is waiting to be reported: "+sum.Error)
	}
	return &Unreported{sum.Reports, sum.Amount, sum.Stuck, Duration(sum.Age())}, warnings
}

func (api *API) listReports(r *http.Request) (Page[Report], error) {
	account, err := idParameter(r, "account")
	cursor, n, pageErr := pageOf(r)
	if err = cmp.Or(err, pageErr); err != nil {
		return Page[Report]{}, err
	}
	var all []stripe.Unreported
	err = stripe.EachUnreported(r.Context(), api.Store, func(report stripe.Unreported) {
		if account == "" || report.Account == account {
			all = append(all, report)
		}
	})
	all, next := pageBy(all, func(r stripe.Unreported) string {
		return fmt.Sprintf("%t %016x %s", r.State == stripe.Waiting, r.Since.UnixMilli(), r.ID)
	}, cursor, n)
	return newPage(all, next, viewReport), err
}

func (api *API) changeReport(r *http.Request, change func(*ledger.Backlog, *ledger.Report) error) (Report, error) {
	account, err := accountID(r)
	id := r.PathValue("report")
	if err = cmp.Or(err, check(valid.ID("report", id))); err != nil {
		return Report{}, err
	}
	var view Report
	err = api.Store.UpdateBacklog(api.audited(r, account, id, parametersOf(r)), account, func(b *ledger.Backlog) error {
		report := b.Find(id)
		if report == nil {
			return notFound("report")
		}
		view = viewReport(stripe.Unreported{Account: account, State: stripe.Waiting, Report: *report})
		return change(b, report)
	})
	return view, err
}

// resendReport is the operator's word that Stripe does not have it.
func (api *API) resendReport(r *http.Request) (Report, error) {
	return api.changeReport(r, func(_ *ledger.Backlog, report *ledger.Report) error {
		if report.RetryAt = (time.Time{}); report.Unknown(time.Now()) {
			report.InDoubtSince = time.Time{}
		}
		return nil
	})
}

// dismissReport takes the amount that the operator has seen, since a report that has not been sent goes on growing.
func (api *API) dismissReport(r *http.Request) (Deleted, error) {
	amount, err := strconv.ParseInt(r.URL.Query().Get("amount"), 10, 64)
	if err != nil || amount < 1 {
		return Deleted{}, invalid("give the report's amount, as it was listed")
	}
	report, err := api.changeReport(r, func(b *ledger.Backlog, report *ledger.Report) error {
		rest := *report
		if rest.Amount -= amount; rest.Amount < 0 || rest.Amount > 0 && !rest.InDoubtSince.IsZero() {
			return conflict("This report's amount is %d.", report.Amount)
		}
		if b.Remove(rest.ID); rest.Amount > 0 {
			var token ledger.Token
			rand.Read(token[:])
			rest.ID = ledger.ReportID(token) // so that a repeat takes nothing more
			b.Fixed = append(b.Fixed, rest)
		}
		return nil
	})
	return Deleted{report.ID, true}, err
}
