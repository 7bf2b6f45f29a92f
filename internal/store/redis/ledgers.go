package redis

import (
	"context"
	"crypto/sha256"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var (
	renewHoldScript = loadScript("clock", "digits", "lists", "open_hold", "ledger", "leases", "renew_hold")
	refundScript    = loadScript("clock", "digits", "lists", "open_hold", "ledger", "leases", "refund")
	usageScript     = loadScript("clock", "digits", "lists", "open_hold", "ledger", "leases", "usage")
	grantScript     = loadScript("audit", "clock", "digits", "lists", "outbox", "alerts", "generation", "ledger_list",
		"grant")
)

// ledgerKeys returns the three keys that ledger.lua describes.
func (s *Store) ledgerKeys(account string) []string {
	sum := sha256.Sum256([]byte(account))
	hash := s.idKey(shard.Of(account), "ledger:", sum[:16])
	return []string{hash, hash + ":holds", hash + ":lapsed"}
}

// countsKey returns the key of what an account's keys have used in a month, given the key of its ledger.
func countsKey(ledgerKey string, month ledger.Period) string {
	return ledgerKey + ":" + strconv.Itoa(int(month))
}

// addHold gives a step the keys and the two arguments of a hold, as hold.lua takes them.
func (s *Store) addHold(c *call, h *ledger.Hold) {
	pricing := encodedPricings.Get(h.Pricing().Allowances)
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys[0], keys[1], keys[2], s.ledgerListKeys[c.shard])
	if pricing.hasCounts {
		c.keys = append(c.keys, countsKey(keys[0], h.Day.Month()))
	}
	c.args = append(c.args, packHold(h, h.Cost, h.Lease.Milliseconds()), pricing.hold)
}

// addCharge gives a call the keys and the two arguments of a charge, as charge.lua takes them.
func (s *Store) addCharge(c *call, charge *ledger.Charge, receipt string, serial int64) {
	h := charge.Hold
	pricing := encodedPricings.Get(h.Pricing().Allowances)
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys[0], keys[1], receipt, countsKey(keys[0], h.Day.Month()), s.ledgerListKeys[c.shard])
	if pricing.reports {
		c.keys = append(c.keys, s.key(shard.Of(h.Account), backlogSet))
	}
	packed := packHold(h, charge.Cost, serial)
	for _, counter := range h.Pricing().Counters {
		packed = append(packed, counter.String()+"\x00"...)
	}
	if len(s.router.Routes()) == 0 {
		c.args = append(c.args, packed, pricing.charge)
	} else {
		c.args = append(c.args, packed, pricing.chargeWithAlerts)
	}
}

// packHold returns a hold as read_hold in ledger.lua takes it. number is its lease, or its charge's serial number.
func packHold(h *ledger.Hold, cost, number int64) []byte {
	b := append(make([]byte, 0, 128), h.Token[:]...)
	b = packDoubles(b, cost, number)
	return packText(b, h.Account)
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

// Grant implements ledger.Balances.
func (s *Store) Grant(ctx context.Context, g ledger.Grant) (ledger.Balance, error) {
	sh := shard.Of(g.Account)
	keys := []string{
		s.ledgerKeys(g.Account)[0], s.tombstoneKeys[sh], s.key(sh, string(catalog.LastGrants)), s.ledgerListKeys[sh],
	}
	var alerts list
	alerts.addAlerts(1, g.Alerts())
	c := grantScript.call(sh, keys,
		g.Account, packGeneration(g.Generation), g.ID, g.Amount, g.Encode(), int64(ledger.MaxCredits),
		packLists(alerts), catalog.LastGrantOf(g.Account).Name, strconv.Quote(s.token()))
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
	sums, err := s.Sums(ctx, g.Account, ledger.BalanceSums)
	return ledger.BalanceOf(sums.Get), err
}

// Sums implements ledger.Balances.
func (s *Store) Sums(ctx context.Context, account string, names []ledger.Sum) (ledger.SumMap, error) {
	c := usageScript.call(shard.Of(account), s.ledgerKeys(account))
	for _, name := range names {
		c.args = append(c.args, name.String())
	}
	if err := s.link.do(ctx, c); err != nil {
		return nil, err
	}
	numbers, err := c.numbers(len(names))
	sums := make(ledger.SumMap)
	for i, n := range numbers {
		sums[names[i]] = n
	}
	return sums, err
}
