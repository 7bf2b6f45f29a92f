package ledger

import "slices"

// Pricing is how a hold is paid for, as data. Book and the Redis store's scripts each run the same
// small loop over it, and know nothing of plans, cycles or keys.
type Pricing struct {
	// Buckets pay in order, each as much as it has left. The last pays the rest, even if that overdraws it.
	Buckets []Allowance
	// Caps pay nothing, but each must have room for the whole cost.
	Caps []Allowance
	// Counters only record. A charge adds its whole cost to each.
	Counters []KeyCount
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

// Pricing turns the hold's terms into buckets, caps and counters. The terms must not change afterwards.
func (h *Hold) Pricing() *Pricing {
	if h.pricing != nil {
		return h.pricing
	}
	periods := []Period{h.Day, h.Day.Month()}
	if h.Terms.Quota.ByCycle() {
		periods = append(periods, h.Terms.Period(h.Day))
	}
	p := &Pricing{Buckets: make([]Allowance, 0, 3), Counters: h.keyCounters()}
	if h.Free { // the buckets after this one pay nothing, and tell the caller what is left
		p.Buckets = append(p.Buckets, sandboxBucket(periods))
	}
	if h.Terms.Quota.Declared() {
		p.Buckets = append(p.Buckets, h.quotaBucket())
	}
	p.Buckets = append(p.Buckets, h.creditsBucket(periods))
	if h.Terms.Postpaid && !h.Free {
		p.Buckets = append(p.Buckets, h.postpaidBucket(periods))
	}
	if h.HasKeyQuota() {
		p.Caps = append(p.Caps, h.keyQuotaCap())
	}
	h.pricing = p
	return p
}

func sandboxBucket(periods []Period) Allowance {
	return Allowance{Source: SandboxBucket, Size: unlimited, OnCharge: inEach(Sandbox, periods...)}
}

func (h *Hold) quotaBucket() Allowance {
	period, calendar := h.Terms.Period(h.Day), []Period{h.Day, h.Day.Month()}
	charged, taken := Sum{Period: period, Kind: FromQuota}, Sum{Period: period, Kind: QuotaTaken}
	quota := Allowance{
		Source: QuotaBucket,
		Size:   h.Terms.Quota.Amount,
		Spent:  Formula{plus(charged)},
		Held:   Formula{plus(taken), minus(charged)},
		Alerts: alerts(QuotaLow, h.Terms.LowQuota, QuotaExhausted),
	}
	if h.Terms.Quota.ByCycle() {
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
func (h *Hold) creditsBucket(periods []Period) Allowance {
	credits, held := Sum{Kind: Credits}, Sum{Kind: HeldCredits}
	return Allowance{
		Source:   CreditsBucket,
		Spent:    Formula{minus(credits), minus(held)},
		Held:     Formula{plus(held)},
		OnHold:   Formula{minus(credits), plus(held)},
		OnCharge: append(inEach(FromCredits, periods...), minus(credits)),
		Alerts:   alerts(CreditsLow, h.Terms.LowCredits, CreditsExhausted),
	}
}

// postpaidBucket has the spend limit as its size.
func (h *Hold) postpaidBucket(periods []Period) Allowance {
	postpaid := Allowance{Source: PostpaidBucket, Size: unlimited, OnCharge: inEach(Postpaid, periods...)}
	if h.HasSpendLimit() {
		postpaid.Size = *h.Terms.SpendLimit
		postpaid.Spent = inEach(Postpaid, h.Terms.Period(h.Day))
		postpaid.Held = Formula{plus(Sum{Kind: HeldOfLimit})}
		postpaid.OnHold = postpaid.Held
	}
	if h.Terms.Reported {
		postpaid.OnCharge = append(postpaid.OnCharge, plus(Sum{Kind: Unreported}))
	}
	return postpaid
}

// keyQuotaCap adds up the counters of the root key and its successors, for the day or for each day of the month.
func (h *Hold) keyQuotaCap() Allowance {
	root := h.Key.RootKeyID
	held := Formula{plus(Sum{Kind: HeldOfLimit, Key: root})}
	quota := Allowance{Source: KeyQuotaCap, Size: h.Key.Quota.Amount, Held: held, OnHold: held}
	first, last := h.Day, h.Day
	if h.Key.Quota.Per != "day" {
		first, last = h.Day.Month()*100+1, h.Day.Month()*100+31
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

// SumsToHold returns, once each, the sums that a hold reads or changes.
func (p *Pricing) SumsToHold() []Sum {
	sums := make([]Sum, 0, 8)
	for _, allowances := range [][]Allowance{p.Buckets, p.Caps} {
		for _, a := range allowances {
			sums = appendSums(sums, a.Spent, a.Held, a.OnHold)
		}
	}
	return sums
}

// SumsToCharge returns, once each, the sums that the buckets read or change in a charge.
func (p *Pricing) SumsToCharge() []Sum {
	sums := make([]Sum, 0, 12)
	for _, b := range p.Buckets {
		sums = appendSums(sums, b.Spent, b.Held, b.OnCharge)
	}
	return sums
}

func appendSums(sums []Sum, formulas ...Formula) []Sum {
	for _, f := range formulas {
		for _, a := range f {
			if !slices.Contains(sums, a.Sum) {
				sums = append(sums, a.Sum)
			}
		}
	}
	return sums
}
