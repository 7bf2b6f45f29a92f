package ledger

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/background/cached"
)

// Pricing is how a hold is paid for, as data. Book and the Redis store's scripts each run the same
// small loop over it, and know nothing of plans, cycles or keys.
type Pricing struct {
	*Allowances
	// Counters only record. A charge adds its whole cost to each.
	Counters []KeyCount
}

// Allowances are shared by the holds that have the same Basis, and must not be changed.
type Allowances struct {
	Basis
	// Buckets pay in order, each as much as it has left. The last pays the rest, even if that overdraws it.
	Buckets []Allowance
	// Caps pay nothing, but each must have room for the whole cost.
	Caps []Allowance
	// SumsToHold are the sums that a hold reads or changes, and SumsToCharge those of a charge's buckets.
	SumsToHold, SumsToCharge []Sum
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
	// What a hold takes of it is posted to OnHold, until the hold ends. What a bucket pays of a charge
	// is posted to OnCharge.
	OnHold, OnCharge Formula
	Alerts           []Alert
}

// Source says which allowance a caller is being told of.
type Source uint8

// The sources.
const (
	QuotaBucket Source = iota + 1
	CreditsBucket
	PostpaidBucket
	SandboxBucket
	KeyQuotaCap
)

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
	var buckets, caps []Allowance
	if b.Free { // the buckets after this one pay nothing, and tell the caller what is left
		buckets = append(buckets, sandboxBucket(periods))
	}
	if b.Terms.Quota.Declared() {
		buckets = append(buckets, b.quotaBucket())
	}
	buckets = append(buckets, b.creditsBucket(periods))
	if b.Terms.Postpaid && !b.Free {
		buckets = append(buckets, b.postpaidBucket(periods))
	}
	if b.Key.Quota.Declared() {
		caps = append(caps, b.keyQuotaCap())
	}
	return NewAllowances(b, buckets, caps)
}

// NewAllowances lists the sums of some buckets and caps.
func NewAllowances(basis Basis, buckets, caps []Allowance) *Allowances {
	all := &Allowances{Basis: basis, Buckets: buckets, Caps: caps}
	for _, a := range slices.Concat(buckets, caps) {
		all.SumsToHold = appendSums(all.SumsToHold, a.Spent, a.Held, a.OnHold)
	}
	for _, b := range buckets {
		all.SumsToCharge = appendSums(all.SumsToCharge, b.Spent, b.Held, b.OnCharge)
	}
	return all
}

func sandboxBucket(periods []Period) Allowance {
	return Allowance{Source: SandboxBucket, Size: unlimited, OnCharge: inEach(Sandbox, periods...)}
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
		for _, kind := range []CountKind{Spent, BySuccessors} {
			quota.Spent = append(quota.Spent, plus(KeyCount{Day: day, Kind: kind, Key: root}.Sum()))
		}
	}
	return quota
}

func (h *Hold) keyCounters() []KeyCount {
	own := KeyCount{Day: h.Day, Kind: Spent, Key: h.Origin.KeyID}
	switch {
	case own.Key == "":
		return nil
	case h.Free:
		own.Kind = InSandbox
	case own.Key != h.Key.RootKeyID:
		return []KeyCount{own, {Day: h.Day, Kind: BySuccessors, Key: h.Key.RootKeyID}}
	}
	return []KeyCount{own}
}

// appendSums appends the sums of some formulas, but for those that are there already.
func appendSums(sums []Sum, formulas ...Formula) []Sum {
	for _, a := range slices.Concat(formulas...) {
		if !slices.Contains(sums, a.Sum) {
			sums = append(sums, a.Sum)
		}
	}
	return slices.Clip(sums)
}
