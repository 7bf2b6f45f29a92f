package ledger

import "strconv"

// A ledger is a set of named whole numbers, its sums. Every store keeps the same sums.

// SumKind says what a Sum adds up. It is stored as this text.
type SumKind string

// The kinds of sum that an account has once.
const (
	// Credits can be spent, or are overdrawn if negative. HeldCredits are set aside besides.
	Credits     SumKind = "credits"
	HeldCredits SumKind = "held"
	// HeldOfLimit is what open holds have set aside of a key's quota, or with no key, of the spend limit.
	HeldOfLimit SumKind = "k"
	// Unreported is the postpaid usage in the open report of the account's Backlog.
	Unreported SumKind = "unreported"
)

// The kinds of sum that an account has for each length of window, whose milliseconds are the Key.
const (
	// Recent is what has been charged within the window. It falls as time passes: see Window.
	Recent       SumKind = "w"
	HeldOfWindow SumKind = "v"
)

// The kinds of sum that an account has for a grant, whose ID is the Key. GrantState explains them.
const (
	Remaining   SumKind = "e"
	HeldOfGrant SumKind = "f"
	Expired     SumKind = "x"
	Offset      SumKind = "o"
	Lasting     SumKind = "d"
)

// The kinds of sum that an account has for each period. A Tally has one of each.
const (
	FromQuota      SumKind = "q"
	FromCycleQuota SumKind = "y"
	FromCredits    SumKind = "c"
	Postpaid       SumKind = "p"
	Sandbox        SumKind = "s"
	QuotaTaken     SumKind = "t"
)

// Sum names one of a ledger's numbers. A sum with both a period and a key is a KeyCount.
type Sum struct {
	Period Period
	Kind   SumKind
	Key    string
}

// String returns the name that the sum is stored under, such as 203001q.
func (s Sum) String() string {
	if s.Period == 0 {
		return string(s.Kind) + s.Key
	}
	return strconv.Itoa(int(s.Period)) + string(s.Kind) + s.Key
}

// IsCount reports whether the sum is a KeyCount.
func (s Sum) IsCount() bool { return s.Period != 0 && s.Key != "" }

// Sum returns the sum that the count is.
func (c KeyCount) Sum() Sum { return Sum{Period: c.Day, Kind: SumKind(rune(c.Kind)), Key: c.Key} }

// Sums are one account's sums, as a store has them in memory.
type Sums interface {
	Get(s Sum) int64
	Add(s Sum, amount int64)
}

// SumMap is Sums that are not stored. It keeps no sum that is zero.
type SumMap map[Sum]int64

// Get implements Sums.
func (m SumMap) Get(s Sum) int64 { return m[s] }

// Add implements Sums.
func (m SumMap) Add(s Sum, amount int64) {
	m[s] += amount
	if m[s] == 0 {
		delete(m, s)
	}
}

// Formula is some sums, each with a sign. It can be read as their total, and an amount can be posted to them all.
type Formula []Addend

// Addend is a sum in a Formula. Its Sign is 1 or -1.
type Addend struct {
	Sum
	Sign int64
}

func plus(s Sum) Addend  { return Addend{Sum: s, Sign: 1} }
func minus(s Sum) Addend { return Addend{Sum: s, Sign: -1} }

// inEach returns the formula with a sum of one kind in each of some periods.
func inEach(kind SumKind, periods ...Period) Formula {
	f := make(Formula, len(periods))
	for i, p := range periods {
		f[i] = plus(Sum{Period: p, Kind: kind})
	}
	return f
}

func (f Formula) total(sums func(Sum) int64) (total int64) {
	for _, a := range f {
		total += a.Sign * sums(a.Sum)
	}
	return total
}

func (f Formula) post(add func(Sum, int64), amount int64) {
	if amount == 0 {
		return
	}
	for _, a := range f {
		add(a.Sum, a.Sign*amount)
	}
}
