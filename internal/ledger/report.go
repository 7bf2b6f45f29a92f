package ledger

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// Reports reads ledgers for an operator. It holds up no request for long, and so does
// not read them all at one moment.
type Reports interface {
	// EachUsage gives each account that has usage, with the sum of its tallies in some periods,
	// which are in order. It may give one twice, and may give one that has no usage.
	EachUsage(ctx context.Context, periods []Period, each func(account string, sum Tally)) error
	// EachDaily is EachUsage for some days, with a tally for each. Those are valid only until each returns.
	EachDaily(ctx context.Context, days []Period, each func(account string, tallies []Tally)) error
	// HasLedger reports whether EachUsage would give an account.
	HasLedger(ctx context.Context, account string) (bool, error)
	// KeyUsage returns an account's counts in some months.
	KeyUsage(ctx context.Context, account string, months []Period) (map[KeyCount]int64, error)
	// Grants returns an account's grants, in any order.
	Grants(ctx context.Context, account string) ([]Grant, error)
}

// Grant is credits that an operator or a payment has given, or taken away.
type Grant struct {
	Account, ID string
	Amount      int64
	// Generation is as in a Hold. A grant to an erased account fails with erasure.ErrPending.
	Generation erasure.AccountGeneration
	// LowCredits is as in Terms, and Source is "admin" or "stripe". They are for its events.
	LowCredits int64
	Source     string
	GrantNote
}

// GrantNote is when a grant was made, and why. The first release kept neither.
type GrantNote struct {
	At   time.Time `json:"at"`
	Note string    `json:"note,omitempty"`
}

// Encode returns the stored form of n, which is JSON.
func (n GrantNote) Encode() []byte {
	encoded, _ := json.Marshal(n) // which fails only for a year past 9999
	return encoded
}

// IsReceipt reports whether a grant's ID is that of the receipt which an import leaves among them.
func IsReceipt(id string) bool { return strings.HasPrefix(id, "\x00") }

// DaysBetween returns the days from one time's to another's.
func DaysBetween(from, to time.Time) (days []Period) {
	for t := from; !t.After(to); t = t.AddDate(0, 0, 1) {
		days = append(days, DayOf(t))
	}
	return days
}

// Condense returns, in order, fewer periods with the same usage as some consecutive days: a month
// stands for its days if all of them are there, as far as today.
func Condense(days []Period, today Period) []Period {
	periods := make([]Period, len(days))
	for i, day := range days {
		start, end := Quota{}.Span(day)
		if periods[i] = day; days[0] <= DayOf(start) && days[len(days)-1] >= min(DayOf(end.Add(-time.Second)), today) {
			periods[i] = day.Month()
		}
	}
	slices.Sort(periods)
	return slices.Compact(periods)
}

// Ranked is an account's place among those that have used the most.
type Ranked struct {
	Account string
	Tally
}

// Compare puts the account that has used more first.
func (r Ranked) Compare(other Ranked) int {
	if r.Used() != other.Used() {
		return cmp.Compare(other.Used(), r.Used())
	}
	return strings.Compare(r.Account, other.Account)
}

// Rank returns the accounts that have usage in some periods, most used first.
func Rank(ctx context.Context, store Reports, periods []Period) ([]Ranked, error) {
	var ranking []Ranked
	seen := make(map[string]bool)
	err := store.EachUsage(ctx, periods, func(account string, sum Tally) {
		if (sum.Used() > 0 || sum.Sandbox > 0) && !seen[account] {
			ranking, seen[account] = append(ranking, Ranked{account, sum}), true
		}
	})
	slices.SortFunc(ranking, Ranked.Compare)
	return ranking, err
}
