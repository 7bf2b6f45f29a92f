package redis

import (
	"context"
	"crypto/sha256"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

var (
	holdScript      = loadScript("clock", "ledger", "hold")
	renewHoldScript = loadScript("clock", "renew_hold")
	keepScript      = loadScript("clock", "outbox", "ledger", "charge", "keep")
	refundScript    = loadScript("clock", "ledger", "refund")
	grantScript     = loadScript("clock", "ledger", "grant")
	usageScript     = loadScript("clock", "ledger", "usage")
)

func (s *Store) accountKey(kind, account string) string {
	sum := sha256.Sum256([]byte(account))
	return s.key(shard.Of(account), kind+":"+encodeID(sum[:16]))
}

// ledgerKeys returns the keys that ledger.lua describes.
func (s *Store) ledgerKeys(account string) []string {
	ledger := s.accountKey("ledger", account)
	return []string{ledger, ledger + ":holds", ledger + ":lapsed"}
}

// holdArgs returns a hold, at a cost, as read_hold in ledger.lua takes it.
func holdArgs(h *billing.Hold, cost int64) []any {
	quota := h.Terms.Quota
	return []any{h.Account, h.Token[:], cost, int64(h.Day), int64(quota.Period(h.Day)), quota.Amount, h.Terms.Postpaid, h.Free}
}

func (s *Store) holdCall(script *script, h *billing.Hold, cost int64, more ...any) *call {
	return script.call(shard.Of(h.Account), s.ledgerKeys(h.Account), append(holdArgs(h, cost), more...)...)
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

// Hold implements billing.Meter.
func (s *Store) Hold(ctx context.Context, h *billing.Hold) (billing.Funds, bool, error) {
	c := s.holdCall(holdScript, h, h.Cost, h.Lease.Milliseconds())
	if err := s.link.do(ctx, c); err != nil {
		return billing.Funds{}, false, err
	}
	n, err := c.numbers(3)
	if err != nil {
		return billing.Funds{}, false, err
	}
	return billing.Funds{Quota: n[1], Credits: n[2]}, n[0] == 1, nil
}

// RenewHold implements billing.Meter.
func (s *Store) RenewHold(ctx context.Context, h *billing.Hold) error {
	return s.link.do(ctx, renewHoldScript.call(shard.Of(h.Account), s.ledgerKeys(h.Account)[1:2], h.Token[:], h.Lease.Milliseconds()))
}

// Keep implements billing.Meter.
func (s *Store) Keep(ctx context.Context, charge billing.Charge) error {
	keys, args := s.chargeArgs(charge)
	c := s.emitting(keepScript.call(shard.Of(charge.Hold.Account), keys, args...), func() []outbox.Draft { return []outbox.Draft{outbox.OfCharge(charge)} })
	c.durable = true
	err := s.write(ctx, c)
	if err == nil {
		s.freeReceipt(charge.Hold)
	}
	return err
}

// chargeArgs returns the keys and arguments that charge.lua describes.
func (s *Store) chargeArgs(charge billing.Charge) (keys []string, args []any) {
	receipt, serial := s.receiptArgs(charge.Hold)
	return append([]string{receipt}, s.ledgerKeys(charge.Hold.Account)...), append(holdArgs(charge.Hold, charge.Cost), serial)
}

// Refund implements billing.Meter.
func (s *Store) Refund(ctx context.Context, h *billing.Hold) error {
	h.Receipt.Serial = -1
	return s.link.do(ctx, s.holdCall(refundScript, h, 0))
}

// Grant implements billing.Meter.
func (s *Store) Grant(ctx context.Context, account, id string, amount int64) (billing.Balance, error) {
	c := grantScript.call(shard.Of(account), s.ledgerKeys(account), account, id, amount, int64(billing.MaxCredits))
	c.durable = true
	if err := s.link.do(ctx, c); err != nil {
		return billing.Balance{}, err
	}
	switch c.text() {
	case "differs":
		return billing.Balance{}, billing.ErrGrantDiffers
	case "over_cap":
		return billing.Balance{}, billing.ErrOverCap
	}
	balance, _, err := s.Usage(ctx, account, nil)
	return balance, err
}

// tallyFields are the ends of a period's fields in a ledger, in the order of tallyOf.
const tallyFields = "qcpst"

func tallyOf(n []int64) billing.Tally {
	return billing.Tally{Split: billing.Split{Quota: n[0], Credits: n[1], Postpaid: n[2]}, Sandbox: n[3], QuotaTaken: n[4]}
}

// Usage implements billing.Meter.
func (s *Store) Usage(ctx context.Context, account string, periods []billing.Period) (billing.Balance, []billing.Tally, error) {
	fields := []any{"credits", "held"}
	for _, p := range periods {
		for _, field := range tallyFields {
			fields = append(fields, strconv.Itoa(int(p))+string(field))
		}
	}
	c := usageScript.call(shard.Of(account), s.ledgerKeys(account), fields...)
	if err := s.link.do(ctx, c); err != nil {
		return billing.Balance{}, nil, err
	}
	n, err := c.numbers(len(fields))
	if err != nil {
		return billing.Balance{}, nil, err
	}
	tallies := make([]billing.Tally, len(periods))
	for i := range tallies {
		tallies[i] = tallyOf(n[2+i*len(tallyFields):])
	}
	return billing.Balance{Credits: n[0], Held: n[1]}, tallies, nil
}
