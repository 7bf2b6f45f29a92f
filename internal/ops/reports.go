package ops

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

type reportStore interface {
	stripe.BacklogReader
	UpdateBacklog(ctx context.Context, account string, change func(*ledger.Backlog) error) error
}

// Report is postpaid usage that Stripe is not known to have.
type Report struct {
	// The identifier of its meter event.
	ID      string    `json:"id"`
	Account string    `json:"account"`
	Amount  int64     `json:"amount"`
	Since   time.Time `json:"since"`
	State   string    `json:"state" schema:"enum: [waiting, no_customer, no_subscription, rejected, unknown]"`
	// The customer for whom it was last sent.
	Customer string `json:"customer"`
	Attempts int    `json:"attempts"`
	Error    string `json:"error"`
}

func viewReport(r stripe.Unreported) Report {
	return Report{
		ID:       r.ID,
		Account:  r.Account,
		Amount:   r.Amount,
		Since:    r.Since,
		State:    string(r.State),
		Customer: r.Customer,
		Attempts: r.Attempts,
		Error:    r.Error,
	}
}

// Unreported is the sum of the reports.
type Unreported struct {
	Reports int   `json:"reports"`
	Amount  int64 `json:"amount"`
	// The reports whose state is not waiting.
	Stuck     int      `json:"stuck"`
	OldestAge Duration `json:"oldest_age"`
}

// sumUnreported returns nil if the config has no key for Stripe, or the store fails.
func (s *Service) sumUnreported(ctx context.Context) (view *Unreported, warnings []string) {
	const advice = "; see: caddy tollgate stripe reports"
	if !s.Sells() {
		return nil, nil
	}
	sum, err := cmp.Or(s.node.Unreported, new(stripe.Summarizer)).Summary(ctx, s.reports)
	switch {
	case err != nil:
		return nil, nil
	case s.node.Unreported == nil && sum.Reports > 0:
		warnings = []string{"usage waits for Stripe, and the config no longer has a meter to send it to" + advice}
	case sum.Stuck > 0:
		warnings = []string{fmt.Sprint(sum.Stuck, " of the reports of usage will not reach Stripe without you", advice)}
	case sum.Error != "":
		warnings = []string{"usage is waiting to be reported: " + sum.Error}
	}
	return &Unreported{
		Reports:   sum.Reports,
		Amount:    sum.Amount,
		Stuck:     sum.Stuck,
		OldestAge: Duration(sum.Age()),
	}, warnings
}

// ListReportsInput is the input of ListReports.
type ListReportsInput struct {
	Account *string `query:"account"`
	Paging
}

// ListReports lists the reports that need an operator, and then those that are waiting, each oldest first.
func (s *Service) ListReports(ctx context.Context, actor Actor, in ListReportsInput) (Page[Report], error) {
	if err := cmp.Or(actor.requireOnList(in.Account, Operator), in.validate()); err != nil {
		return Page[Report]{}, err
	}
	var all []stripe.Unreported
	err := stripe.EachUnreported(longwork.Context(ctx), s.reports, func(report stripe.Unreported) {
		if in.Account == nil || report.Account == *in.Account {
			all = append(all, report)
		}
	})
	reports, next := cutPage(all, in.Paging, func(r stripe.Unreported) string {
		return fmt.Sprintf("%t %016x %s", r.State == stripe.Waiting, r.Since.UnixMilli(), r.ID)
	})
	return newPage(mapped(reports, viewReport), next), err
}

// ReportRef names a report.
type ReportRef struct {
	Account string `path:"id" json:"-"`
	Report  string `path:"report" json:"-"`
}

// updateReport returns the report as it was before the update.
func (s *Service) updateReport(
	ctx context.Context, actor Actor, ref ReportRef, update func(*ledger.Backlog, *ledger.Report) error,
) (view Report, err error) {
	if err := cmp.Or(actor.requireOn(ref.Account, Operator), check(valid.ID("report", ref.Report))); err != nil {
		return Report{}, err
	}
	err = s.reports.UpdateBacklog(ctx, ref.Account, func(b *ledger.Backlog) error {
		report := b.Find(ref.Report)
		if report == nil {
			return notFound("report")
		}
		view = viewReport(stripe.Unreported{Account: ref.Account, State: stripe.Waiting, Report: *report})
		return update(b, report)
	})
	return view, err
}

// ResendReportInput is the input of ResendReport.
type ResendReportInput struct {
	ReportRef
}

// ResendReport takes the operator's word that Stripe does not have a report.
func (s *Service) ResendReport(ctx context.Context, actor Actor, in ResendReportInput) (Report, error) {
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Report, details: in})
	return s.updateReport(ctx, actor, in.ReportRef, func(_ *ledger.Backlog, report *ledger.Report) error {
		report.RetryAt = time.Time{}
		if report.Unknown(s.now()) {
			report.InDoubtSince = time.Time{}
		}
		return nil
	})
}

// DismissReportInput is the input of DismissReport.
type DismissReportInput struct {
	ReportRef
	// The amount as it was listed, since a report that has not been sent goes on growing.
	Amount string `query:"amount" json:"amount" required:"true" schema:"type: integer, format: int64"`
}

// DismissReport forgets as much of a report as the operator has seen.
func (s *Service) DismissReport(ctx context.Context, actor Actor, in DismissReportInput) (Deleted, error) {
	amount, err := strconv.ParseInt(in.Amount, 10, 64)
	if err != nil || amount < 1 {
		return Deleted{}, cmp.Or(actor.Require(Operator), Invalidf("give the report's amount, as it was listed"))
	}
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: in.Report, details: in})
	report, err := s.updateReport(ctx, actor, in.ReportRef, func(b *ledger.Backlog, report *ledger.Report) error {
		rest := *report
		rest.Amount -= amount
		if rest.Amount < 0 || rest.Amount > 0 && !rest.InDoubtSince.IsZero() {
			return refuse(Conflict, "This report's amount is %d.", report.Amount)
		}
		b.Remove(rest.ID)
		if rest.Amount > 0 {
			var token ledger.Token
			rand.Read(token[:])
			rest.ID = ledger.ReportID(token) // so that a repeat takes nothing more
			b.Fixed = append(b.Fixed, rest)
		}
		return nil
	})
	return deleted(report.ID), err
}
