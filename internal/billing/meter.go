package billing

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/erasure"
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

// Period is a UTC day, written as the number yyyymmdd, or a month, as yyyymm.
type Period int32

// DayOf returns the UTC day of a time.
func DayOf(t time.Time) Period {
	year, month, day := t.UTC().Date()
	return Period(year*10000 + int(month)*100 + day)
}

// IsMonth reports whether the period is a month, and not a day.
func (day Period) IsMonth() bool { return day < 1000000 }

// Month returns the month of a day.
func (day Period) Month() Period { return day / 100 }

// Start returns when a day begins.
func (day Period) Start() time.Time {
	return time.Date(int(day/10000), time.Month(day/100%100), int(day%100), 0, 0, 0, 0, time.UTC)
}

// Quota is what a plan gives free in each period, or what a key may spend in it. The zero value is no quota.
type Quota struct {
	Amount int64 `json:"amount"`
	// Per is "day" or "month".
	Per string `json:"per"`
}

// Validate reports why q cannot be declared.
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

// Declared reports whether there is a quota, even one of zero.
func (q Quota) Declared() bool { return q.Per != "" }

// Period returns the quota's period that holds a day. With no quota it is the month.
func (q Quota) Period(day Period) Period {
	if q.Per == "day" {
		return day
	}
	return day.Month()
}

// Span returns when that period begins and ends.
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
}

// Hold sets a request's cost aside while it runs. Its token makes each call safe to repeat.
type Hold struct {
	Account string
	// Life is the account's. Once that has ended, the hold is refused, and its charge is dropped.
	Life  erasure.Life
	Token Token
	Cost  int64
	Terms Terms
	Key   KeyTerms
	// Day is when the hold was made, and so where its charge counts.
	Day   Period
	Lease time.Duration
	// Free counts the cost as sandbox usage, and takes nothing.
	Free   bool
	Origin Origin

	// Receipt belongs to the store, which can use it to know the hold's charge again.
	Receipt Receipt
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
}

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
	return f.keyCovers(h) && (h.Free || h.Terms.Postpaid || f.Quota+max(f.Credits, 0) >= max(h.Cost, 1))
}

func (f Funds) keyCovers(h *Hold) bool { return !h.Capped() || f.KeyQuota >= max(h.Cost, 1) }

// Tally is an account's usage in one period.
type Tally struct {
	// Split is what has been charged. Holds are not in it.
	Split
	Sandbox int64 `cbor:"4,keyasint,omitempty"`
	// QuotaTaken is the quota that has been charged or is held.
	QuotaTaken int64 `cbor:"5,keyasint,omitempty"`
}

// Used returns all that has been charged.
func (t Tally) Used() int64 { return t.Quota + t.Credits + t.Postpaid }

// Add counts another tally in.
func (t *Tally) Add(u Tally) {
	*t = Tally{Split{t.Quota + u.Quota, t.Credits + u.Credits, t.Postpaid + u.Postpaid}, t.Sandbox + u.Sandbox, t.QuotaTaken + u.QuotaTaken}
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
