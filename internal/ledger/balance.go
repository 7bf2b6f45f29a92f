package ledger

import (
	"context"
	"errors"
	"fmt"
)

// Errors of a grant.
var (
	ErrGrantDiffers = errors.New("a grant with this id was made with another amount or expiry")
	ErrTooManyLots  = fmt.Errorf("an account can have credits left of at most %d grants that expire", MaxLots)
	ErrOverCap      = fmt.Errorf("a balance must stay within %d credits of zero", int64(MaxCredits))
)

// Balance is an account's prepaid credits.
type Balance struct {
	// Credits can be spent, or are overdrawn if negative. Held are set aside besides.
	Credits int64 `cbor:"1,keyasint,omitempty"`
	Held    int64 `cbor:"2,keyasint,omitempty"`
}

// BalanceSums are the sums of a Balance.
var BalanceSums = []Sum{{Kind: Credits}, {Kind: HeldCredits}}

// BalanceOf returns the balance that some sums have.
func BalanceOf(sums func(Sum) int64) Balance {
	return Balance{Credits: sums(Sum{Kind: Credits}), Held: sums(Sum{Kind: HeldCredits})}
}

// CanTake reports whether a grant of an amount would leave the balance within MaxCredits of zero.
func (b Balance) CanTake(amount int64) bool {
	return b.Credits+b.Held+amount <= MaxCredits && b.Credits+amount >= -MaxCredits
}

// Split is what has been charged to each way of paying.
type Split struct {
	Quota    int64 `cbor:"1,keyasint,omitempty"`
	Credits  int64 `cbor:"2,keyasint,omitempty"`
	Postpaid int64 `cbor:"3,keyasint,omitempty"`
}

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

// TallyKinds are the kinds of sum in a Tally.
var TallyKinds = []SumKind{FromQuota, FromCredits, Postpaid, Sandbox, QuotaTaken, FromCycleQuota}

// TallySums returns the sums of the tallies of some periods.
func TallySums(periods ...Period) (sums []Sum) {
	for _, p := range periods {
		for _, kind := range TallyKinds {
			sums = append(sums, Sum{Period: p, Kind: kind})
		}
	}
	return sums
}

// TallyOf returns the tally that some sums have for a period.
func TallyOf(sums func(Sum) int64, p Period) Tally {
	of := func(kind SumKind) int64 { return sums(Sum{Period: p, Kind: kind}) }
	return Tally{
		Split:      Split{Quota: of(FromQuota), Credits: of(FromCredits), Postpaid: of(Postpaid)},
		Sandbox:    of(Sandbox),
		QuotaTaken: of(QuotaTaken),
		CycleQuota: of(FromCycleQuota),
	}
}

// Of returns the tally's sum of one of the TallyKinds.
func (t *Tally) Of(kind SumKind) *int64 {
	switch kind {
	case FromQuota:
		return &t.Quota
	case FromCredits:
		return &t.Credits
	case Postpaid:
		return &t.Postpaid
	case Sandbox:
		return &t.Sandbox
	case QuotaTaken:
		return &t.QuotaTaken
	case FromCycleQuota:
		return &t.CycleQuota
	default:
		panic("a tally has no sum of the kind " + kind)
	}
}

// Used returns all that has been charged.
func (t Tally) Used() int64 { return t.Quota + t.CycleQuota + t.Credits + t.Postpaid }

// Add counts another tally in.
func (t *Tally) Add(other Tally) {
	for _, kind := range TallyKinds {
		*t.Of(kind) += *other.Of(kind)
	}
}

// Balances keeps each account's credits and tallies. Each call is atomic, durable and safe to repeat.
type Balances interface {
	// Grant adds credits, once for each ID.
	Grant(ctx context.Context, g Grant) (Balance, error)
	// DropLot forgets the lot of a grant that has nothing left. If the grant's state says that some of it has
	// expired, the call that does so writes the event, and those of the grant's alerts.
	DropLot(ctx context.Context, g Grant) error
	// Sums returns some of an account's sums, none of which is a KeyCount. It first refunds the
	// account's holds whose leases have lapsed, and expires the credits that are due.
	Sums(ctx context.Context, account string, names []Sum) (SumMap, error)
}
