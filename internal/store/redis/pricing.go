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
	Sums       []string          `msgpack:"sums"`
	Allowances []scriptAllowance `msgpack:"allowances"`

	Counts   []string         `msgpack:"counts,omitempty"`
	Held     map[string]int64 `msgpack:"held,omitempty"`
	Released *releasedLayout  `msgpack:"released,omitempty"`

	CountsLife string `msgpack:"counts_life,omitempty"`
	// When ListedSum rises from zero, ListedStamp gets the charge's token and time, and the account is listed.
	ListedSum   string `msgpack:"listed_sum,omitempty"`
	ListedStamp string `msgpack:"listed_stamp,omitempty"`
}

type scriptAllowance struct {
	Size   int64            `msgpack:"size"`
	IsCap  bool             `msgpack:"is_cap,omitempty"`
	Taken  map[string]int64 `msgpack:"taken"`
	Post   map[string]int64 `msgpack:"post"`
	Spent  map[string]int64 `msgpack:"spent,omitempty"`
	Alerts []ledger.Alert   `msgpack:"alerts,omitempty"`
}

// encodedPricing holds the forms of some allowances, each as an argument of a script.
type encodedPricing struct {
	hold, charge any
	// hasCounts and lists say that a hold needs the key of the month's counts, and a charge that of backlogSet.
	hasCounts, lists bool
}

var encodedPricings = cached.NewMemo(ledger.MaxSharedAllowances, encodePricing)

// countsLife is ledger.KeepKeyUsageFor from the end of any month, in milliseconds.
var countsLife = strconv.FormatInt((ledger.KeepKeyUsageFor + 32*24*time.Hour).Milliseconds(), 10)

func encodePricing(all *ledger.Allowances) encodedPricing {
	hold := scriptPricing{Released: releasedLayoutOf(all)}
	charge := scriptPricing{CountsLife: countsLife}
	var held ledger.Formula
	for _, a := range all.All {
		held = append(held, a.Held...)
		hold.add(a, a.OnHold)
		if len(a.OnCharge) > 0 {
			charge.add(a, a.OnCharge)
			paying := &charge.Allowances[len(charge.Allowances)-1]
			paying.Spent, paying.Alerts = signsOf(a.Spent), a.Alerts
		}
	}
	hold.Held = signsOf(held)
	lists := slices.Contains(charge.Sums, string(ledger.Unreported)) // see backlog.lua
	if lists {
		charge.ListedSum, charge.ListedStamp = string(ledger.Unreported), "report"
	}
	return encodedPricing{
		hold: packMessage(hold), charge: packMessage(charge), hasCounts: len(hold.Counts) > 0, lists: lists,
	}
}

// add adds an allowance whose part is posted to a formula, and lists the sums that they name.
func (p *scriptPricing) add(a ledger.Allowance, post ledger.Formula) {
	taken := slices.Concat(a.Spent, a.Held)
	p.Allowances = append(p.Allowances,
		scriptAllowance{Size: a.Size, IsCap: a.Source.IsCap(), Taken: signsOf(taken), Post: signsOf(post)})
	for _, addend := range slices.Concat(taken, post) {
		names := &p.Sums
		if addend.IsCount() {
			names = &p.Counts
		}
		if !slices.Contains(*names, addend.String()) {
			*names = append(*names, addend.String())
		}
	}
}

// packMessage returns a value as MessagePack, which Redis decodes into Lua tables.
func packMessage(v any) string {
	packed, _ := msgpack.Marshal(v) // which cannot fail for this file's types
	return string(packed)
}

// signsOf returns a formula as ledger.lua has it.
func signsOf(formula ledger.Formula) map[string]int64 {
	signs := make(map[string]int64)
	for _, addend := range formula {
		signs[addend.String()] += addend.Sign
	}
	maps.DeleteFunc(signs, func(_ string, sign int64) bool { return sign == 0 })
	return signs
}

// releasedLayout tells released_hold.lua how to write a hold so that a node of an earlier release can refund it.
// An allowance is named by its number: they count from 1, and 0 names none.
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
		return 1 + slices.IndexFunc(all.All, hasSource)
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
