package redis

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/caddy-tollgate/tollgate/internal/background/cached"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// This file gives the scripts a hold's ledger.Pricing. A sum is a field of the ledger's hash, or if it is
// a count of a key's usage, of the month's counts.

// scriptPricing is the Pricing of ledger.lua, for a hold or for a charge.
type scriptPricing struct {
	Sums    []string          `msgpack:"sums"`
	Buckets []scriptAllowance `msgpack:"buckets"`

	Counts   []string          `msgpack:"counts,omitempty"`
	Caps     []scriptAllowance `msgpack:"caps,omitempty"`
	Held     map[string]int64  `msgpack:"held,omitempty"`
	Released *releasedLayout   `msgpack:"released,omitempty"`

	CountsLife string `msgpack:"counts_life,omitempty"`
	// When ListedSum rises from zero, ListedStamp gets the charge's token and time, and the account is listed.
	ListedSum   string `msgpack:"listed_sum,omitempty"`
	ListedStamp string `msgpack:"listed_stamp,omitempty"`
}

type scriptAllowance struct {
	Size   int64            `msgpack:"size"`
	Taken  map[string]int64 `msgpack:"taken"`
	Post   map[string]int64 `msgpack:"post"`
	Spent  map[string]int64 `msgpack:"spent,omitempty"`
	Alerts []scriptAlert    `msgpack:"alerts,omitempty"`
}

type scriptAlert struct {
	Event     string `msgpack:"event"`
	Threshold int64  `msgpack:"threshold"`
}

// encodedPricing holds the forms of some allowances, each as an argument of a script.
type encodedPricing struct {
	hold, charge, chargeWithAlerts any
	// hasCounts and lists say that a hold needs the key of the month's counts, and a charge that of backlogSet.
	hasCounts, lists bool
}

var encodedPricings = cached.NewMemo(ledger.MaxSharedAllowances, encodePricing)

// countsLife is ledger.KeepKeyUsageFor from the end of any month, in milliseconds.
var countsLife = strconv.FormatInt((ledger.KeepKeyUsageFor + 32*24*time.Hour).Milliseconds(), 10)

func encodePricing(all *ledger.Allowances) encodedPricing {
	hold := scriptPricing{Released: releasedLayoutOf(all)}
	charge := scriptPricing{CountsLife: countsLife}
	hold.Sums, hold.Counts = sumNames(all.SumsToHold)
	charge.Sums, _ = sumNames(all.SumsToCharge)

	var held []ledger.Formula
	for _, b := range all.Buckets {
		held = append(held, b.Held)
		hold.Buckets = append(hold.Buckets, toTake(b, b.OnHold))
		charge.Buckets = append(charge.Buckets, toTake(b, b.OnCharge))
	}
	for _, c := range all.Caps {
		held = append(held, c.Held)
		hold.Caps = append(hold.Caps, toTake(c, c.OnHold))
	}
	hold.Held = signsOf(held...)
	if slices.Contains(charge.Sums, string(ledger.Unreported)) { // see backlog.lua
		charge.ListedSum, charge.ListedStamp = string(ledger.Unreported), "report"
	}
	encoded := encodedPricing{
		hold: packMessage(hold), charge: packMessage(charge),
		hasCounts: len(hold.Counts) > 0, lists: charge.ListedSum != "",
	}
	for i, b := range all.Buckets {
		charge.Buckets[i].Spent, charge.Buckets[i].Alerts = signsOf(b.Spent), scriptAlerts(b.Alerts)
	}
	encoded.chargeWithAlerts = packMessage(charge)
	return encoded
}

// packMessage returns a value as MessagePack, which Redis decodes into Lua tables.
func packMessage(v any) string {
	packed, _ := msgpack.Marshal(v) // which cannot fail for this file's types
	return string(packed)
}

// sumNames returns the names of the sums that are in the ledger's hash, and of those in the month's counts.
func sumNames(sums []ledger.Sum) (inLedger, inCounts []string) {
	for _, sum := range sums {
		if _, isCount := sum.KeyCount(); isCount {
			inCounts = append(inCounts, sum.String())
		} else {
			inLedger = append(inLedger, sum.String())
		}
	}
	return inLedger, inCounts
}

func toTake(a ledger.Allowance, post ledger.Formula) scriptAllowance {
	return scriptAllowance{Size: a.Size, Taken: signsOf(a.Spent, a.Held), Post: signsOf(post)}
}

// signsOf adds formulas together, as the Formula of ledger.lua.
func signsOf(formulas ...ledger.Formula) map[string]int64 {
	signs := make(map[string]int64)
	for _, addend := range slices.Concat(formulas...) {
		signs[addend.String()] += addend.Sign
	}
	maps.DeleteFunc(signs, func(_ string, sign int64) bool { return sign == 0 })
	return signs
}

func scriptAlerts(alerts []ledger.Alert) []scriptAlert {
	converted := make([]scriptAlert, len(alerts))
	for i, alert := range alerts {
		converted[i] = scriptAlert(alert)
	}
	return converted
}

// releasedLayout tells released_hold.lua how to write a hold so that a node of an earlier release can refund it.
// An allowance is named by its number: the buckets count from 1, and the caps follow. 0 names none.
type releasedLayout struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // the encoder reads its tag

	Quota, Credits int
	// Period is the hold's day, or else its cycle.
	Period     ledger.Period
	KeyQuota   int
	RootKeyID  string
	SpendLimit int
}

func releasedLayoutOf(all *ledger.Allowances) *releasedLayout {
	numberOf := func(source ledger.Source) int {
		hasSource := func(a ledger.Allowance) bool { return a.Source == source }
		return 1 + slices.IndexFunc(slices.Concat(all.Buckets, all.Caps), hasSource)
	}
	layout := &releasedLayout{
		Quota:     numberOf(ledger.QuotaBucket),
		Credits:   numberOf(ledger.CreditsBucket),
		Period:    all.Day,
		KeyQuota:  numberOf(ledger.KeyQuotaCap),
		RootKeyID: all.Key.RootKeyID,
	}
	if all.Terms.Quota.ByCycle() {
		layout.Period = all.Terms.Period(all.Day)
	}
	if all.Terms.SpendLimit != nil {
		layout.SpendLimit = numberOf(ledger.PostpaidBucket)
	}
	return layout
}
