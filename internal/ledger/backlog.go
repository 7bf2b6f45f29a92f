package ledger

import (
	"context"
	"encoding/hex"
	"slices"
	"time"
)

// DeduplicatedFor is how long a report that Stripe may have can be sent again. Stripe knows an
// identifier for at least 24 hours, and the last of those is left for clocks and slow calls.
const DeduplicatedFor = 23 * time.Hour

// maxReports bounds an account's fixed reports. With that many, its usage goes on adding up in the open one.
const maxReports = 100

// Backlog is an account's postpaid usage that Stripe is not known to have. It is a part of the ledger.
type Backlog struct {
	// Open is the report that charges add to, or zero. Its ID comes from its first charge, so that
	// a copy of the store which reports it too does so under the same identifier.
	Open Report `json:"open,omitzero"`
	// Fixed are the reports whose amounts no longer change. All but one wait for an operator.
	Fixed []Report `json:"fixed,omitempty"`
}

// Report is usage that is sent to Stripe as one meter event.
type Report struct {
	// ID is the event's identifier.
	ID     string `json:"id"`
	Amount int64  `json:"amount"`
	// Since is the time of its first charge.
	Since time.Time `json:"since"`

	// Customer is whom it was last sent for.
	Customer string `json:"customer,omitempty"`
	Attempts int    `json:"attempts,omitempty"`
	// InDoubtSince is when the first try began that Stripe may have taken.
	InDoubtSince time.Time `json:"in_doubt_since,omitzero"`
	// Error is why the last try failed. If Stripe has rejected the report, RetryAt is the next try.
	Error   string    `json:"error,omitempty"`
	RetryAt time.Time `json:"retry_at,omitzero"`
}

// ReportID returns the ID of the report that a charge, or anything else with a token, begins.
func ReportID(t Token) string { return "tollgate_" + hex.EncodeToString(t[:]) }

// Unknown reports whether Stripe may have the report, and could no longer tell that it has.
func (r Report) Unknown(now time.Time) bool {
	return !r.InDoubtSince.IsZero() && now.Sub(r.InDoubtSince) >= DeduplicatedFor
}

// Add counts a charge in.
func (b *Backlog) Add(t Token, amount int64, now time.Time) {
	if b.Open.Amount == 0 {
		b.Open = Report{ID: ReportID(t), Since: now.UTC().Truncate(time.Millisecond)}
	}
	b.Open.Amount += amount
}

// All returns the reports, oldest first.
func (b *Backlog) All() []Report {
	if b.Open.Amount == 0 {
		return b.Fixed
	}
	return append(slices.Clip(b.Fixed), b.Open)
}

// Find returns a report, and fixes it if it is the open one. It returns nil if there is none with the ID.
func (b *Backlog) Find(id string) *Report {
	if b.Open.Amount != 0 && b.Open.ID == id {
		b.Fixed = b.All()
		b.Open = Report{}
	}
	if i := slices.IndexFunc(b.Fixed, func(r Report) bool { return r.ID == id }); i >= 0 {
		return &b.Fixed[i]
	}
	return nil
}

// Remove forgets a report.
func (b *Backlog) Remove(id string) {
	b.Find(id)
	b.Fixed = slices.DeleteFunc(b.Fixed, func(r Report) bool { return r.ID == id })
}

// Next returns the report that is to be sent now, if any is. Later usage waits behind that report, and adds up
// in the open one.
func (b *Backlog) Next(now time.Time) (Report, bool) {
	for _, r := range b.Fixed {
		if !r.Unknown(now) && !now.Before(r.RetryAt) {
			return r, true
		}
	}
	waits := slices.ContainsFunc(b.Fixed, func(r Report) bool { return !r.Unknown(now) })
	return b.Open, b.Open.Amount != 0 && !waits && len(b.Fixed) < maxReports
}

// Backlogs keeps each account's Backlog. A charge whose Terms are Reported adds its postpaid part to the
// backlog, in the charge's own commit.
type Backlogs interface {
	Backlog(ctx context.Context, account string) (Backlog, error)
	// EachBacklog gives the backlogs that are not empty. It may give a backlog twice.
	EachBacklog(ctx context.Context, each func(account string, b Backlog)) error
	// UpdateBacklog changes the fixed reports, and may fix the open one. What is charged meanwhile stays
	// open. change may be called more than once; an error from it changes nothing.
	UpdateBacklog(ctx context.Context, account string, change func(*Backlog) error) error
}
