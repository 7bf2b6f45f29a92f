package ledger

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// Bounds on amounts. Below them every sum is exact on every store, Lua's doubles included.
const (
	MaxCredits = 9_000_000_000_000_000
	MaxQuota   = 1_000_000_000_000_000
	MaxCost    = 1_000_000_000
)

// KeepLapsedFor is how long after its lease lapsed a hold can still be kept, and so how
// long a node goes on trying to store a charge.
const KeepLapsedFor = 24 * time.Hour

// Errors of a grant.
var (
	ErrGrantDiffers = errors.New("a grant with this id was made with another amount")
	ErrOverCap      = fmt.Errorf("a balance must stay within %d credits of zero", int64(MaxCredits))
)

// Period is a UTC day, written as the number yyyymmdd; a month, as yyyymm; or a Cycle, as its start.
type Period uint32

// DayOf returns the UTC day of a time.
func DayOf(t time.Time) Period {
	year, month, day := t.UTC().Date()
	return Period(year*10000 + int(month)*100 + day)
}

// IsMonth reports whether the period is a month, and not a day.
func (day Period) IsMonth() bool { return day < 1000000 }

// IsCycle reports whether the period is a cycle.
func (day Period) IsCycle() bool { return day >= firstCycle }

// Month returns the month of a day.
func (day Period) Month() Period { return day / 100 }

// Start returns when a day begins.
func (day Period) Start() time.Time {
	return time.Date(int(day/10000), time.Month(day/100%100), int(day%100), 0, 0, 0, 0, time.UTC)
}

// Quota is what a plan gives free in each period, or what a key may spend in it. The zero value is no quota.
type Quota struct {
	Amount int64 `json:"amount"`
	// Per is "day" or "month", or for a plan "cycle".
	Per string `json:"per"`
}

// Validate reports why q cannot be a key's.
func (q Quota) Validate() error {
	switch {
	case q.Amount < 0 || q.Amount > MaxQuota:
		return fmt.Errorf("a quota is from 0 to %d, not %d", int64(MaxQuota), q.Amount)
	case q.Per != "day" && q.Per != "month":
		return fmt.Errorf(`a quota is for a day or a month, not %[1]d for a %[2]q: write "quota %[1]d day" or "quota %[1]d month"`, q.Amount, q.Per)
	default:
		return nil
	}
}

// ValidateForPlan reports why q cannot be a plan's.
func (q Quota) ValidateForPlan() error {
	if q.ByCycle() {
		q.Per = "month"
	}
	err := q.Validate()
	if err != nil && q.Per != "day" && q.Per != "month" {
		return fmt.Errorf(`%w, or for a subscription's period "quota %d cycle"`, err, q.Amount)
	}
	return err
}

// Threshold reads a part of the quota: an amount, or a share such as 10%, which is rounded up.
func (q Quota) Threshold(text string) (int64, error) {
	digits, isShare := strings.CutSuffix(text, "%")
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || n < 1 || isShare && n > 99 {
		return 0, fmt.Errorf("%q is not a whole number above zero, or a share from 1%% to 99%%", text)
	}
	if isShare {
		n = (q.Amount*n + 99) / 100
	}
	if q.Declared() && n >= q.Amount {
		return 0, fmt.Errorf("the quota of %d can never fall to a threshold of %d", q.Amount, n)
	}
	return n, nil
}

// ByCycle reports whether the quota follows an account's billing cycle.
func (q Quota) ByCycle() bool { return q.Per == "cycle" }

// Declared reports whether there is a quota, even one of zero.
func (q Quota) Declared() bool { return q.Per != "" }

// Span returns when the day, or else the month, begins and ends.
func (q Quota) Span(day Period) (start, end time.Time) {
	if q.Per == "day" {
		return day.Start(), day.Start().AddDate(0, 0, 1)
	}
	start = (day.Month()*100 + 1).Start()
	return start, start.AddDate(0, 1, 0)
}

// Terms are how an account pays.
type Terms struct {
	Quota Quota
	// Postpaid counts what quota and credits do not cover, and refuses nothing.
	Postpaid bool
	// Reported adds that usage to the account's Backlog.
	Reported bool
	// Cycle is the account's present one, if the quota is ByCycle.
	Cycle Cycle
	// LowQuota and LowCredits, unless zero, are how much is left when an event says that little is.
	LowQuota, LowCredits int64
	// SpendLimit, unless nil, is the most postpaid usage in a period.
	SpendLimit *int64
}

// Period returns the quota's period that holds a day. With no quota it is the month.
func (t *Terms) Period(day Period) Period {
	switch {
	case t.Quota.ByCycle():
		return Period(t.Cycle.Start)
	case t.Quota.Per == "day":
		return day
	default:
		return day.Month()
	}
}

// Span returns when that period begins and ends.
func (t *Terms) Span(day Period) (start, end time.Time) {
	if t.Quota.ByCycle() {
		return time.Unix(t.Cycle.Start, 0).UTC(), time.Unix(t.Cycle.End, 0).UTC()
	}
	return t.Quota.Span(day)
}

// Hold sets a request's cost aside while it runs. Its token makes each call safe to repeat.
type Hold struct {
	Account string
	// Owner is whose share the hold takes of what all have in common.
	Owner string
	// Generation is the account's. Once that has ended, the hold is refused, and its charge is dropped.
	Generation erasure.AccountGeneration
	Token      Token
	Cost       int64
	Terms      Terms
	Key        KeyTerms
	// Day is when the hold was made, and so where its charge counts.
	Day   Period
	Lease time.Duration
	// Free counts the cost as sandbox usage, and takes nothing.
	Free   bool
	Origin Origin

	// Receipt belongs to the store, which can use it to know the hold's charge again.
	Receipt Receipt
}

// Periods appends those in which the hold's charge counts.
func (h *Hold) Periods(periods []Period) []Period {
	if periods = append(periods, h.Day, h.Day.Month()); h.Terms.Quota.ByCycle() {
		return append(periods, h.Terms.Period(h.Day))
	}
	return periods
}

// Token tells one hold from every other.
type Token [12]byte

// Receipt is a place in which a store notes the latest of a series of charges.
type Receipt struct {
	Place int
	// Serial is zero until the store sets it, and negative for a hold that was refunded.
	Serial int64
}

// Origin is the request that a hold is for, as its events tell of it.
type Origin struct {
	RequestID   string `json:"request_id"`
	KeyID       string `json:"key_id,omitempty"`
	Environment string `json:"environment"`
	// These are set once the response has been read. Estimated says that it has not told its cost.
	*Usage
	Estimated bool `json:"estimated,omitempty"`
}

// Usage is the tokens of a call to a model. No token is in two of the counts.
type Usage struct {
	Model      string `json:"model"`
	Input      int64  `json:"input_tokens"`
	Output     int64  `json:"output_tokens"`
	CacheRead  int64  `json:"cache_read_tokens"`
	CacheWrite int64  `json:"cache_write_tokens"`
}

// Charge turns a hold into usage, at a cost that may differ from the one held.
type Charge struct {
	Hold *Hold
	Cost int64
}

// Funds is what an account has left to spend, holds taken off.
type Funds struct {
	Quota, Credits int64
	// KeyQuota is what the key may still spend of those, if the hold is Capped.
	KeyQuota int64
	// Postpaid is what the spend limit leaves, if the hold is Limited.
	Postpaid int64
}

// Limited reports whether a spend limit applies to the hold.
func (h *Hold) Limited() bool { return h.Terms.SpendLimit != nil && h.Terms.Postpaid && !h.Free }

// Split is where a cost is taken from.
type Split struct {
	Quota    int64 `cbor:"1,keyasint,omitempty"`
	Credits  int64 `cbor:"2,keyasint,omitempty"`
	Postpaid int64 `cbor:"3,keyasint,omitempty"`
}

// Split takes a cost from quota first, and then from credits, which may overdraw
// them unless the rest is postpaid. The Redis store's ledger.lua is its twin.
func (f Funds) Split(cost int64, postpaid bool) Split {
	s := Split{Quota: min(cost, f.Quota)}
	s.Credits = cost - s.Quota
	if postpaid {
		s.Credits = min(s.Credits, max(f.Credits, 0))
		s.Postpaid = cost - s.Quota - s.Credits
	}
	return s
}

// After returns what is left once a hold is charged at the given cost.
func (f Funds) After(h *Hold, cost int64) Funds {
	if h.Free {
		return f
	}
	s := f.Split(cost, h.Terms.Postpaid)
	return Funds{Quota: f.Quota - s.Quota, Credits: f.Credits - s.Credits}
}

// Cover reports whether a hold may be made. One that costs nothing, until the
// upstream names its price, still needs something to be left.
func (f Funds) Cover(h *Hold) bool {
	return f.keyCovers(h) && (h.Free || h.Terms.Postpaid && !h.Limited() || f.all() >= max(h.Cost, 1))
}

func (f Funds) all() int64 { return f.Quota + max(f.Credits, 0) + f.Postpaid }

func (f Funds) keyCovers(h *Hold) bool { return !h.Capped() || f.KeyQuota >= max(h.Cost, 1) }

// Tally is an account's usage in one period.
type Tally struct {
	// Split is what has been charged. Holds are not in it.
	Split
	Sandbox int64 `cbor:"4,keyasint,omitempty"`
	// QuotaTaken is the quota that has been charged or is held.
	QuotaTaken int64 `cbor:"5,keyasint,omitempty"`
	// CycleQuota is what a day or a month has charged to a cycle's quota. It is apart from Quota, so
	// that a customer who leaves a subscription has not used up the free plan's month.
	CycleQuota int64 `cbor:"6,keyasint,omitempty"`
}

// Used returns all that has been charged.
func (t Tally) Used() int64 { return t.Quota + t.CycleQuota + t.Credits + t.Postpaid }

// Add counts another tally in.
func (t *Tally) Add(u Tally) {
	*t = Tally{Split{t.Quota + u.Quota, t.Credits + u.Credits, t.Postpaid + u.Postpaid}, t.Sandbox + u.Sandbox, t.QuotaTaken + u.QuotaTaken, t.CycleQuota + u.CycleQuota}
}

// Balance is an account's prepaid credits.
type Balance struct {
	// Credits can be spent, or are overdrawn if negative. Held are set aside besides.
	Credits int64 `cbor:"1,keyasint,omitempty"`
	Held    int64 `cbor:"2,keyasint,omitempty"`
}

// Meter keeps balances and usage. Each call is atomic, durable and safe to repeat,
// and first refunds the account's holds whose leases have lapsed.
type Meter interface {
	// Hold returns the funds as they were before it, and whether they covered it.
	Hold(ctx context.Context, h *Hold) (before Funds, held bool, err error)
	// RenewHold extends the lease of a hold that is still open.
	RenewHold(ctx context.Context, h *Hold) error
	// Keep makes a charge, once, however often and late it is called with the same Hold.
	// It does so too if the hold has lapsed within KeepLapsedFor, or a failover has lost it.
	Keep(ctx context.Context, c Charge) error
	// Refund returns each part of a hold to where it came from.
	Refund(ctx context.Context, h *Hold) error

	// Grant adds credits, once for each ID.
	Grant(ctx context.Context, g Grant) (Balance, error)
	// Usage returns an account's balance, and its tally for each period.
	Usage(ctx context.Context, account string, periods []Period) (Balance, []Tally, error)
}
