package ledger

import (
	"context"
	"errors"
	"fmt"
)

// Errors of a grant.
var (
	ErrGrantDiffers = errors.New("a grant with this id was made with another amount")
	ErrOverCap      = fmt.Errorf("a balance must stay within %d credits of zero", int64(MaxCredits))
)

// Balance is an account's prepaid credits.
type Balance struct {
	// Credits can be spent, or are overdrawn if negative. Held are set aside besides.
	Credits int64 `cbor:"1,keyasint,omitempty"`
	Held    int64 `cbor:"2,keyasint,omitempty"`
}

// Grant adds credits, or takes some away.
func (b *Balance) Grant(amount int64) error {
	if b.Credits+b.Held+amount > MaxCredits || b.Credits+amount < -MaxCredits {
		return ErrOverCap
	}
	b.Credits += amount
	return nil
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
	t.Quota += other.Quota
	t.Credits += other.Credits
	t.Postpaid += other.Postpaid
	t.Sandbox += other.Sandbox
	t.QuotaTaken += other.QuotaTaken
	t.CycleQuota += other.CycleQuota
}

// Balances keeps each account's credits and tallies. Each call is atomic, durable and safe to repeat.
type Balances interface {
	// Grant adds credits, once for each ID.
	Grant(ctx context.Context, g Grant) (Balance, error)
	// Usage returns an account's balance, and its tally for each period. It first refunds the
	// account's holds whose leases have lapsed.
	Usage(ctx context.Context, account string, periods []Period) (Balance, []Tally, error)
}
