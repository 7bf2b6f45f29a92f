package ledger

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/background/cached"
)

// Pricing is how a hold is paid for, as data. Book and the Redis store's scripts each run the same
// small loop over it, and know nothing of plans, cycles or keys.
type Pricing struct {
	*Allowances
	// Counters only record. A charge posts its whole cost to them.
	Counters Formula
}

// Allowances are shared by the holds that have the same Basis, and must not be changed.
type Allowances struct {
	Basis
	// All has the caps, which pay nothing but must each have room for the whole cost. Then it has the
	// buckets, in the order in which they pay.
	All []Allowance
}

// Basis is all of a hold that its allowances depend on.
type Basis struct {
	Terms Terms
	// Key is zero unless the key's quota applies.
	Key  KeyTerms
	Day  Period
	Free bool
}

// Allowance is a bucket or a cap. What is left of it is Size, less Spent and Held.
type Allowance struct {
	Source      Source
	Size        int64
	Spent, Held Formula
	// What a hold takes of it is posted to OnHold, until the hold ends. What a charge takes of it
	// is posted to OnCharge.
	OnHold, OnCharge Formula
	Alerts           []Alert
}

// Source says which allowance a caller is being told of.
type Source uint8

// The sources: first the buckets, and then the caps.
const (
	QuotaBucket Source = iota + 1
	CreditsBucket
	PostpaidBucket
	SandboxBucket
	KeyQuotaCap Source = iota + 128
	CostLimitCap
)

// IsCap reports whether the allowance is a cap, and not a bucket.
func (s Source) IsCap() bool { return s >= KeyQuotaCap }

// unlimited is the size of a bucket that covers any cost.
const unlimited = MaxQuota

// MaxSharedAllowances bounds the Allowances that are kept for later holds.
const MaxSharedAllowances = 10_000

var sharedAllowances = cached.NewMemo(MaxSharedAllowances, Basis.allowances)

// Pricing returns how the hold is paid for. The hold's terms must not change afterwards.
func (h *Hold) Pricing() *Pricing {
	if h.pricing.Allowances == nil {
		basis := Basis{Terms: h.Terms, Day: h.Day, Free: h.Free}
		if h.Key.Quota.Declared() && !h.Free {
			basis.Key = h.Key
		}
		h.pricing = Pricing{Allowances: sharedAllowances.Get(basis), Counters: h.keyCounters()}
	}
	return &h.pricing
}

// allowances turns terms into buckets and caps.
func (b Basis) allowances() *Allowances {
	periods := []Period{b.Day, b.Day.Month()}
	if b.Terms.Quota.ByCycle() {
		periods = append(periods, b.Terms.Period(b.Day))
	}
	var all []Allowance
	for _, l := range b.costLimits() {
		all = append(all, costLimitCap(l))
	}
	if b.Key.Quota.Declared() {
		all = append(all, b.keyQuotaCap())
	}
	if b.Free { // the buckets after this one pay nothing, and tell the caller what is left
		all = append(all, Allowance{Source: SandboxBucket, Size: unlimited, OnCharge: inEach(Sandbox, periods...)})
	}
	if b.Terms.Quota.Declared() {
		all = append(all, b.quotaBucket())
	}
	all = append(all, b.creditsBucket(periods))
	if b.Terms.Postpaid && !b.Free {
		all = append(all, b.postpaidBucket(periods))
	}
	return &Allowances{Basis: b, All: all}
}

// SumsOfFunds returns the sums from which Funds works out what is left. Some come twice.
func (all *Allowances) SumsOfFunds() (sums []Sum) {
	for _, a := range all.All {
		for _, addend := range slices.Concat(a.Spent, a.Held) {
			sums = append(sums, addend.Sum)
		}
	}
	return sums
}

func (b Basis) quotaBucket() Allowance {
	period, calendar := b.Terms.Period(b.Day), []Period{b.Day, b.Day.Month()}
	charged, taken := Sum{Period: period, Kind: FromQuota}, Sum{Period: period, Kind: QuotaTaken}
	quota := Allowance{
		Source: QuotaBucket,
		Size:   b.Terms.Quota.Amount,
		Spent:  Formula{plus(charged)},
		Held:   Formula{plus(taken), minus(charged)},
		Alerts: alerts(QuotaLow, b.Terms.LowQuota, QuotaExhausted),
	}
	if b.Terms.Quota.ByCycle() {
		quota.OnHold = Formula{plus(taken)}
		quota.OnCharge = append(inEach(FromCycleQuota, calendar...), plus(taken), plus(charged))
	} else {
		// Both the day and the month count it, so that it stays used when a plan's period changes.
		quota.OnHold = inEach(QuotaTaken, calendar...)
		quota.OnCharge = slices.Concat(quota.OnHold, inEach(FromQuota, calendar...))
	}
	return quota
}

// creditsBucket has no size: a grant counts as spending less than nothing.
func (b Basis) creditsBucket(periods []Period) Allowance {
	credits, held := Sum{Kind: Credits}, Sum{Kind: HeldCredits}
	return Allowance{
		Source:   CreditsBucket,
		Spent:    Formula{minus(credits), minus(held)},
		Held:     Formula{plus(held)},
		OnHold:   Formula{minus(credits), plus(held)},
		OnCharge: append(inEach(FromCredits, periods...), minus(credits)),
		Alerts:   alerts(CreditsLow, b.Terms.LowCredits, CreditsExhausted),
	}
}

// postpaidBucket has the spend limit as its size.
func (b Basis) postpaidBucket(periods []Period) Allowance {
	postpaid := Allowance{Source: PostpaidBucket, Size: unlimited, OnCharge: inEach(Postpaid, periods...)}
	if b.Terms.SpendLimit != nil {
		postpaid.Size = *b.Terms.SpendLimit
		postpaid.Spent = inEach(Postpaid, b.Terms.Period(b.Day))
		postpaid.Held = Formula{plus(Sum{Kind: HeldOfLimit})}
		postpaid.OnHold = postpaid.Held
	}
	if b.Terms.Reported {
		postpaid.OnCharge = append(postpaid.OnCharge, plus(Sum{Kind: Unreported}))
	}
	return postpaid
}

// costLimits returns the limits that apply. Their caps are the first of the allowances, in the same order.
func (b Basis) costLimits() []CostLimit {
	if b.Free {
		return nil
	}
	return b.Terms.LimitsOnCost()
}

func costLimitCap(l CostLimit) Allowance {
	recent, held := Formula{plus(l.sum(Recent))}, Formula{plus(l.sum(HeldOfWindow))}
	return Allowance{Source: CostLimitCap, Size: l.Amount, Spent: recent, Held: held, OnHold: held, OnCharge: recent}
}

// keyQuotaCap adds up the counters of the root key and its successors, for the day or for each day of the month.
func (b Basis) keyQuotaCap() Allowance {
	root := b.Key.RootKeyID
	held := Formula{plus(Sum{Kind: HeldOfLimit, Key: root})}
	quota := Allowance{Source: KeyQuotaCap, Size: b.Key.Quota.Amount, Held: held, OnHold: held}
	first, last := b.Day, b.Day
	if b.Key.Quota.Per != "day" {
		first, last = b.Day.Month()*100+1, b.Day.Month()*100+31
	}
	for day := first; day <= last; day++ {
		quota.Spent = append(quota.Spent, countOf(day, Spent, root), countOf(day, BySuccessors, root))
	}
	return quota
}

func (h *Hold) keyCounters() Formula {
	switch key := h.Origin.KeyID; {
	case key == "":
		return nil
	case h.Free:
		return Formula{countOf(h.Day, InSandbox, key)}
	case key == h.Key.RootKeyID:
		return Formula{countOf(h.Day, Spent, key)}
	default:
		return Formula{countOf(h.Day, Spent, key), countOf(h.Day, BySuccessors, h.Key.RootKeyID)}
	}
}

func countOf(day Period, kind CountKind, key string) Addend {
	return plus(KeyCount{Day: day, Kind: kind, Key: key}.Sum())
}
