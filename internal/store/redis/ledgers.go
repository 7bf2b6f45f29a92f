package redis

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var (
	renewHoldScript = loadScript("clock", "digits", "ledger", "renew_hold")
	refundScript    = loadScript("clock", "digits", "ledger", "refund")
	grantScript     = loadScript("audit", "clock", "digits", "outbox", "low", "life", "grant")
	usageScript     = loadScript("clock", "digits", "ledger", "usage")
)

// appendLedgerKeys appends the keys that ledger.lua describes: the first two, or all.
func (s *Store) appendLedgerKeys(keys []string, account string, all bool) []string {
	var room [keyRoom]byte
	sum := sha256.Sum256([]byte(account))
	ledger := s.appendKey(room[:0], shard.Of(account), "ledger:", sum[:16])
	holds := string(append(ledger, ":holds"...))
	if keys = append(keys, holds[:len(ledger)], holds); all {
		return append(keys, string(append(ledger, ":lapsed"...)))
	}
	return keys
}

func (s *Store) ledgerKeys(account string) []string { return s.appendLedgerKeys(nil, account, true) }

// countsKey returns the key of what an account's keys have used in a month, from that of its ledger.
func countsKey(ledger string, month ledger.Period) string {
	var room [keyRoom]byte
	return string(strconv.AppendInt(append(append(room[:0], ledger...), ':'), int64(month), 10))
}

// packHold appends a hold, at a cost, as use_hold in ledger.lua takes it.
func packHold(b []byte, h *ledger.Hold, cost int64) []byte {
	b = append(strconv.AppendInt(append(b, h.Token[:]...), int64(h.Day), 10), 0)
	b = append(strconv.AppendInt(b, int64(h.Day.Month()), 10), 0)
	b = packFlag(packFlag(packFlag(b, h.Terms.Period(h.Day) == h.Day), h.Terms.Postpaid), h.Free)
	b = packDoubles(b, cost, h.Terms.Quota.Amount)
	b = append(binary.BigEndian.AppendUint16(b, uint16(len(h.Account))), h.Account...)
	b = append(append(append(append(b, h.Origin.KeyID...), 0), h.Key.RootKeyID...), 0)
	keyQuota := int64(-1)
	if h.Capped() {
		keyQuota = h.Key.Quota.Amount
	}
	return packRareTerms(packDoubles(packFlag(b, h.Key.Quota.Per == "day"), keyQuota), h)
}

// packRareTerms appends 0 if the terms have none of them. Or else it appends 1, or 2 if they are Reported, and then the rest.
func packRareTerms(b []byte, h *ledger.Hold) []byte {
	t, spendLimit := &h.Terms, int64(-1)
	if *t == (ledger.Terms{Quota: t.Quota, Postpaid: t.Postpaid}) {
		return append(b, 0)
	}
	b = packFlag(b, t.Reported)
	if b[len(b)-1]++; t.Quota.ByCycle() {
		b = strconv.AppendInt(b, t.Cycle.Start, 10)
	}
	if h.Limited() {
		spendLimit = *t.SpendLimit
	}
	return packDoubles(append(b, 0), t.LowQuota, t.LowCredits, spendLimit)
}

// numbers returns a reply that is a list of n integers, each of which may be text or nil.
func (c *call) numbers(n int) ([]int64, error) {
	items, _ := c.reply.([]any)
	if len(items) != n {
		return nil, c.unexpected()
	}
	numbers := make([]int64, n)
	for i, item := range items {
		var err error
		switch item := item.(type) {
		case int64:
			numbers[i] = item
		case string:
			numbers[i], err = strconv.ParseInt(item, 10, 64)
		}
		if err != nil {
			return nil, err
		}
	}
	return numbers, nil
}

// RenewHold implements ledger.Meter.
func (s *Store) RenewHold(ctx context.Context, h *ledger.Hold) error {
	c := renewHoldScript.call(shard.Of(h.Account), s.ledgerKeys(h.Account)[:2], h.Token[:], h.Lease.Milliseconds())
	c.owner = h.Owner
	return s.link.do(ctx, c)
}

// Refund implements ledger.Meter.
func (s *Store) Refund(ctx context.Context, h *ledger.Hold) error {
	h.Receipt.Serial = -1
	c := refundScript.call(shard.Of(h.Account), s.ledgerKeys(h.Account)[:2], h.Token[:])
	c.owner = h.Owner
	return s.link.do(ctx, c)
}

// Grant implements ledger.Meter.
func (s *Store) Grant(ctx context.Context, g ledger.Grant) (ledger.Balance, error) {
	sh := shard.Of(g.Account)
	c := grantScript.call(sh, []string{s.ledgerKeys(g.Account)[0], s.tombstoneKeys[sh], s.key(sh, string(catalog.LastGrants))},
		g.Account, g.ID, g.Amount, int64(ledger.MaxCredits), g.Encode(), packGeneration(nil, g.Generation), catalog.LastGrantOf(g.Account).Name, strconv.Quote(s.token()), g.LowCredits)
	c.durable = true
	s.withEvents(c, func() []outbox.Draft { return []outbox.Draft{outbox.OfGrant(g)} })
	if err := s.audited(ctx, c, s.write); err != nil {
		return ledger.Balance{}, err
	}
	switch c.text() {
	case "differs":
		return ledger.Balance{}, ledger.ErrGrantDiffers
	case "erased":
		return ledger.Balance{}, erasure.ErrPending
	case "over_cap":
		return ledger.Balance{}, ledger.ErrOverCap
	}
	balance, _, err := s.Usage(ctx, g.Account, nil)
	return balance, err
}

// tallyFields are the ends of a period's fields in a ledger, in the order of tallyOf.
const tallyFields = "qcpsty"

func tallyOf(n []int64) ledger.Tally {
	return ledger.Tally{Split: ledger.Split{Quota: n[0], Credits: n[1], Postpaid: n[2]}, Sandbox: n[3], QuotaTaken: n[4], CycleQuota: n[5]}
}

// Usage implements ledger.Meter.
func (s *Store) Usage(ctx context.Context, account string, periods []ledger.Period) (ledger.Balance, []ledger.Tally, error) {
	fields := []any{"credits", "held"}
	for _, p := range periods {
		for _, field := range tallyFields {
			fields = append(fields, strconv.Itoa(int(p))+string(field))
		}
	}
	c := usageScript.call(shard.Of(account), s.ledgerKeys(account), fields...)
	if err := s.link.do(ctx, c); err != nil {
		return ledger.Balance{}, nil, err
	}
	n, err := c.numbers(len(fields))
	if err != nil {
		return ledger.Balance{}, nil, err
	}
	tallies := make([]ledger.Tally, len(periods))
	for i := range tallies {
		tallies[i] = tallyOf(n[2+i*len(tallyFields):])
	}
	return ledger.Balance{Credits: n[0], Held: n[1]}, tallies, nil
}
