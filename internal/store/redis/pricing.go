package redis

import (
	"slices"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// This file writes a hold's ledger.Pricing as the scripts take it. A sum is a field of the ledger's hash, or
// if it is a count of a key's usage, of the month's counts.

// countsLife is ledger.KeepKeyUsageFor from the end of any month, in milliseconds.
var countsLife = strconv.FormatInt((ledger.KeepKeyUsageFor + 32*24*time.Hour).Milliseconds(), 10)

// addHold gives a call the keys of a hold, and writes the NewHold of hold.lua.
func (s *Store) addHold(c *call, t table, h *ledger.Hold) {
	sums := h.Pricing().SumsToHold()
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys...)
	if slices.ContainsFunc(sums, isCount) {
		c.keys = append(c.keys, countsKey(keys[0], h.Day.Month()))
	}
	writeHold(t, h, h.Cost)
	t.set("lease").number(h.Lease.Milliseconds())
	t.set("pricing").nested(func(t table) { writeHoldPricing(t, h, sums) })
}

func writeHoldPricing(t table, h *ledger.Hold, sums []ledger.Sum) {
	writeSums(t.set("sums").list(), sums, false)
	writeSums(t.set("counts").list(), sums, true)
	buckets := t.set("buckets").list()
	for _, b := range h.Pricing().Buckets {
		writeAllowance(buckets.add().table(), &b, b.OnHold)
	}
	caps := t.set("caps").list()
	for _, c := range h.Pricing().Caps {
		writeAllowance(caps.add().table(), &c, c.OnHold)
	}
	writeReleasedHold(t.set("released").list(), h)
}

// addCharge gives a call the keys of a charge, and writes the Charge of charge.lua.
func (s *Store) addCharge(c *call, t table, charge *ledger.Charge, receipt string, serial int64) {
	h, pricing := charge.Hold, charge.Hold.Pricing()
	sums := pricing.SumsToCharge()
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys[0], keys[1], receipt, countsKey(keys[0], h.Day.Month()))

	writeHold(t, h, charge.Cost)
	t.set("serial").text(strconv.FormatInt(serial, 10))
	t.set("pricing").nested(func(t table) { s.writeChargePricing(t, pricing, sums) })
	t.set("counts_life").text(countsLife)
	counters := t.set("counters").list()
	for _, counter := range pricing.Counters {
		writeSum(counters.add(), counter.Sum())
	}

	unreported := ledger.Sum{Kind: ledger.Unreported}
	if slices.Contains(sums, unreported) {
		// The charge that opens a report names it, and lists the account: see backlog.lua.
		const ledgerKey, backlogKey = 0, 4
		c.keys = append(c.keys, s.key(shard.Of(h.Account), backlogSet))
		triggers := t.set("triggers").list()
		writeTrigger(triggers.add().table(), unreported, "HSET", ledgerKey, "report", openReport(h.Token, time.Now()))
		writeTrigger(triggers.add().table(), unreported, "SADD", backlogKey, h.Account)
	}
}

func (s *Store) writeChargePricing(t table, pricing *ledger.Pricing, sums []ledger.Sum) {
	writeSums(t.set("sums").list(), sums, false)
	hasSinks := len(s.router.Routes()) > 0
	buckets := t.set("buckets").list()
	for _, b := range pricing.Buckets {
		bucket := buckets.add().table()
		writeAllowance(bucket, &b, b.OnCharge)
		if hasSinks {
			writeAlerts(bucket.set("alerts").list(), b.Alerts)
		}
	}
}

func isCount(sum ledger.Sum) bool {
	_, ok := sum.KeyCount()
	return ok
}

// writeHold writes what the Hold of ledger.lua has besides its pricing.
func writeHold(t table, h *ledger.Hold, cost int64) {
	t.set("token").bytes(h.Token[:])
	t.set("account").text(h.Account)
	t.set("cost").number(cost)
}

// writeSums writes those of some sums that are counts of a key's usage, or those that are not.
func writeSums(l list, sums []ledger.Sum, counts bool) {
	for _, sum := range sums {
		if isCount(sum) == counts {
			writeSum(l.add(), sum)
		}
	}
}

func writeSum(v value, sum ledger.Sum) {
	var room [keyRoom]byte
	v.bytes(sum.AppendName(room[:0]))
}

func writeAllowance(t table, a *ledger.Allowance, post ledger.Formula) {
	t.set("size").number(a.Size)
	writeFormula(t.set("spent").table(), a.Spent)
	writeFormula(t.set("held").table(), a.Held)
	writeFormula(t.set("post").table(), post)
}

func writeFormula(t table, f ledger.Formula) {
	for _, addend := range f {
		member := t.list.add()
		writeSum(member, addend.Sum)
		member.number(addend.Sign)
	}
}

func writeAlerts(l list, alerts []ledger.Alert) {
	for _, alert := range alerts {
		t := l.add().table()
		t.set("event").text(alert.Event)
		t.set("threshold").number(alert.Threshold)
	}
}

func writeTrigger(t table, sum ledger.Sum, command string, key int64, args ...string) {
	writeSum(t.set("sum"), sum)
	t.set("command").text(command)
	t.set("key").number(key)
	l := t.set("args").list()
	for _, arg := range args {
		l.add().text(arg)
	}
}

// writeReleasedHold lays out a hold as released_hold.lua describes it, so that a node of an earlier release can
// refund it. That is: its parts from quota and from credits; its day, or else its cycle; what it has taken of a
// key's quota, and the root key's ID; and what it has taken of the spend limit.
func writeReleasedHold(layout list, h *ledger.Hold) {
	partFrom := func(source ledger.Source) {
		i := slices.IndexFunc(h.Pricing().Buckets, func(b ledger.Allowance) bool { return b.Source == source })
		if i < 0 {
			layout.add().bytes(packDoubles(nil, 0))
		} else {
			layout.add().number(int64(i + 1))
		}
	}
	partFrom(ledger.QuotaBucket)
	partFrom(ledger.CreditsBucket)
	period := h.Day
	if h.Terms.Quota.ByCycle() {
		period = h.Terms.Period(h.Day)
	}
	rest := packDoubles(make([]byte, 0, 64), int64(period))
	if h.HasKeyQuota() {
		rest = append(packDoubles(rest, h.Cost), h.Key.RootKeyID...)
	} else if h.HasSpendLimit() {
		rest = packDoubles(rest, 0)
	}
	layout.add().bytes(rest)
	if h.HasSpendLimit() {
		layout.add().text("\x00")
		partFrom(ledger.PostpaidBucket)
	}
}

// readFunds returns a hold's funds, from what is left of each of its buckets and then of each of its caps.
func readFunds(pricing *ledger.Pricing, left []int64) ledger.Funds {
	funds := make([]ledger.Fund, 0, len(left))
	for _, allowances := range [][]ledger.Allowance{pricing.Buckets, pricing.Caps} {
		for _, a := range allowances {
			funds = append(funds, ledger.Fund{Source: a.Source, Left: left[len(funds)]})
		}
	}
	return ledger.Funds{Buckets: funds[:len(pricing.Buckets)], Caps: funds[len(pricing.Buckets):]}
}
