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
	pricing := h.Pricing()
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys...)

	sums := pricing.SumsToHold()
	writeHold(t, h, h.Cost, sums)
	t.set("lease").number(h.Lease.Milliseconds())
	counts := t.set("counts").list()
	if slices.ContainsFunc(sums, isCount) {
		c.keys = append(c.keys, countsKey(keys[0], h.Day.Month()))
	}
	for _, sum := range sums {
		if isCount(sum) {
			writeSum(counts.add(), sum)
		}
	}
	buckets := t.set("buckets").list()
	for _, b := range pricing.Buckets {
		writeAllowance(buckets.add().table(), &b, b.OnHold)
	}
	caps := t.set("caps").list()
	for _, c := range pricing.Caps {
		writeAllowance(caps.add().table(), &c, c.OnHold)
	}
	writeReleasedHold(t.set("released").list(), h)
}

// addCharge gives a call the keys of a charge, and writes the Charge of charge.lua.
func (s *Store) addCharge(c *call, t table, charge *ledger.Charge, receipt string, serial int64) {
	h, pricing := charge.Hold, charge.Hold.Pricing()
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys[0], keys[1], receipt, countsKey(keys[0], h.Day.Month()))

	sums := pricing.SumsToCharge()
	writeHold(t, h, charge.Cost, sums)
	t.set("serial").text(strconv.FormatInt(serial, 10))
	hasSinks := len(s.router.Routes()) > 0
	buckets := t.set("buckets").list()
	for _, b := range pricing.Buckets {
		bucket := buckets.add().table()
		writeAllowance(bucket, &b, b.OnCharge)
		if hasSinks {
			writeAlerts(bucket.set("alerts").list(), b.Alerts)
		}
	}
	counters := t.set("counters").list()
	for _, counter := range pricing.Counters {
		writeSum(counters.add(), counter.Sum())
	}
	t.set("counts_life").text(countsLife)

	triggers := t.set("triggers").list()
	if unreported := (ledger.Sum{Kind: ledger.Unreported}); slices.Contains(sums, unreported) {
		// The charge that opens a report names it, and lists the account: see backlog.lua.
		const ledgerKey, backlogKey = 0, 4
		c.keys = append(c.keys, s.key(shard.Of(h.Account), backlogSet))
		writeTrigger(triggers.add().table(), unreported, "HSET", ledgerKey, "report", openReport(h.Token, time.Now()))
		writeTrigger(triggers.add().table(), unreported, "SADD", backlogKey, h.Account)
	}
}

func isCount(sum ledger.Sum) bool {
	_, ok := sum.KeyCount()
	return ok
}

// writeHold writes what the Hold of ledger.lua has besides its buckets.
func writeHold(t table, h *ledger.Hold, cost int64, sums []ledger.Sum) {
	t.set("token").bytes(h.Token[:])
	t.set("account").text(h.Account)
	t.set("cost").number(cost)
	names := t.set("sums").list()
	for _, sum := range sums {
		if !isCount(sum) {
			writeSum(names.add(), sum)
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
	rest := packDoubles(nil, int64(period))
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
