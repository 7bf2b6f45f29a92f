package redis

import (
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/background/cached"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// This file gives the scripts a hold's ledger.Pricing. A sum is a field of the ledger's hash, or if it is
// a count of a key's usage, of the month's counts.

// pricingLists are the lists of a Pricing in ledger.lua. The allowances in them are numbered from 1.
type pricingLists struct {
	names, counts, sizes, taken, post list
	named                             []ledger.Sum
	allowances                        int64
}

// encodedPricing holds the forms of some allowances, each as an argument of a script.
type encodedPricing struct {
	hold, charge, chargeWithAlerts any
	// hasCounts and reports say that a hold needs the key of the month's counts, and a charge that of backlogSet.
	hasCounts, reports bool
	// windows are the sums whose charges come with the refusal of a hold.
	windows []ledger.Sum
}

var encodedPricings = cached.NewMemo(ledger.MaxSharedAllowances, encodePricing)

func encodePricing(all *ledger.Allowances) encodedPricing {
	var hold, charge pricingLists
	var held, windows, spent, alerts list
	var encoded encodedPricing
	for _, a := range all.All {
		hold.add(a, a.OnHold)
		held.addTerms(1, a.Held)
		switch {
		case len(a.OnCharge) == 0:
		case a.OnCharge[0].Kind == ledger.Recent: // which takes a charge's whole cost, and is not a plain number
			window := a.OnCharge[0].Sum
			encoded.windows = append(encoded.windows, window)
			windows.add(window.String())
			charge.names.add(window.String())
		default:
			charge.add(a, a.OnCharge)
			spent.addTerms(charge.allowances, a.Spent)
			alerts.addAlerts(charge.allowances, a.Alerts)
		}
	}
	encoded.hold = hold.pack(held, releasedLayout(all), hold.counts, windows)
	encoded.charge, encoded.chargeWithAlerts = charge.pack(windows), charge.pack(windows, spent, alerts)
	encoded.hasCounts = len(hold.counts.format) > 0
	encoded.reports = slices.Contains(charge.named, ledger.Sum{Kind: ledger.Unreported})
	return encoded
}

// pack returns the pricing, and some more lists.
func (p *pricingLists) pack(more ...list) string {
	return packLists(append([]list{p.names, p.sizes, p.taken, p.post}, more...)...)
}

// add adds an allowance whose part is posted to a formula.
func (p *pricingLists) add(a ledger.Allowance, post ledger.Formula) {
	p.allowances++
	role := "bucket"
	if a.Source.IsCap() {
		role = "cap"
	}
	p.sizes.add(a.Size, role)
	taken := slices.Concat(a.Spent, a.Held)
	p.taken.addTerms(p.allowances, taken)
	p.post.addTerms(p.allowances, post)
	for _, addend := range slices.Concat(taken, post) {
		switch {
		case slices.Contains(p.named, addend.Sum):
		case addend.IsCount():
			p.counts.add(addend.String())
		default:
			p.names.add(addend.String())
		}
		p.named = append(p.named, addend.Sum)
	}
}

// addTerms adds an allowance's formula, as the Terms of ledger.lua. It leaves out the sums that cancel out.
func (l *list) addTerms(allowance int64, formula ledger.Formula) {
	for _, addend := range formula {
		if !slices.Contains(formula, ledger.Addend{Sum: addend.Sum, Sign: -addend.Sign}) {
			l.add(allowance, addend.String(), addend.Sign)
		}
	}
}

// addAlerts adds an allowance's alerts, as alerts.lua takes them.
func (l *list) addAlerts(allowance int64, alerts []ledger.Alert) {
	for _, alert := range alerts {
		l.add(allowance, alert.Event, alert.Threshold)
	}
}

// releasedLayout tells open_hold.lua how to write a hold so that a node of an earlier release can refund it. It has
// the quota; the credits; the hold's day, or else its cycle; the key's quota; the root key's ID; and the spend limit.
// An allowance is named by its number, and 0 names none.
func releasedLayout(all *ledger.Allowances) (layout list) {
	numberOf := func(source ledger.Source) int64 {
		return int64(1 + slices.IndexFunc(all.All, func(a ledger.Allowance) bool {
			return a.Source == source && len(a.OnHold) > 0
		}))
	}
	period := all.Day
	if all.Terms.Quota.ByCycle() {
		period = all.Terms.Period(all.Day)
	}
	layout.add(numberOf(ledger.QuotaBucket), numberOf(ledger.CreditsBucket), int64(period),
		numberOf(ledger.KeyQuotaCap), all.Key.RootKeyID, numberOf(ledger.PostpaidBucket))
	return layout
}
