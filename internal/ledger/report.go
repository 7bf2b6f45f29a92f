package ledger

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"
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
	// LedgerAccounts returns the first n accounts after an ID, in the order of their IDs, that have usage, grants
	// or credits. It may give one that has only had a hold. A listing starts after "".
	LedgerAccounts(ctx context.Context, after string, n int) ([]string, error)
	// Histories returns the history of each account, in the same order. Each is read at one moment. That of an
	// account with no ledger has only its ID.
	Histories(ctx context.Context, accounts []string) ([]History, error)
}

// History is all that an account has been charged and granted.
type History struct {
	Account string
	// Months has the tally of each month with usage. Holds are in none, so QuotaTaken is zero.
	Months map[Period]Tally
	// Grants are in any order.
	Grants []Grant
}

// AddUsage counts what a tally has been charged into a month.
func (h *History) AddUsage(month Period, t Tally) {
	t.QuotaTaken = 0
	if t == (Tally{}) {
		return
	}
	if h.Months == nil {
		h.Months = make(map[Period]Tally)
	}
	t.Add(h.Months[month])
	h.Months[month] = t
}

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
		last := min(DayOf(end.Add(-time.Second)), today)
		periods[i] = day
		if days[0] <= DayOf(start) && days[len(days)-1] >= last {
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
	// What is sorted is small, so that no tally is moved or added up again. The order is that of Compare.
	type entry struct {
		used int64
		row  *Ranked
	}
	var entries []entry
	seen := make(map[string]bool)
	err := store.EachUsage(ctx, periods, func(account string, sum Tally) {
		if (sum.Used() > 0 || sum.Sandbox > 0) && !seen[account] {
			seen[account] = true
			entries = append(entries, entry{used: sum.Used(), row: &Ranked{Account: account, Tally: sum}})
		}
	})
	slices.SortFunc(entries, func(a, b entry) int {
		if a.used != b.used {
			return cmp.Compare(b.used, a.used)
		}
		return strings.Compare(a.row.Account, b.row.Account)
	})
	ranking := make([]Ranked, len(entries))
	for i, e := range entries {
		ranking[i] = *e.row
	}
	return ranking, err
}
