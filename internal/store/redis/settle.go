package redis

import (
	"context"
	"errors"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

var settleScript = loadScript("clock", "digits", "steps", "outbox", "operation", "ledger", "charge", "settle")

// Keep implements billing.Meter.
func (s *Store) Keep(ctx context.Context, charge billing.Charge) error {
	return s.Settle(ctx, nil, idempotency.Settlement{Charge: &charge})
}

// Settle implements idempotency.Store. With no claim, it only makes the charge.
func (s *Store) Settle(ctx context.Context, claim *idempotency.Claim, ending idempotency.Settlement) error {
	charge, c := ending.Charge, newStep(settleScript, 0)
	var hold *billing.Hold
	if charge != nil {
		hold = charge.Hold
	}
	// The first argument says which of the two follow: the claim; the hold, and its serial number as text.
	packed := packFlag(packFlag(make([]byte, 0, 2+packedSize(claim, hold)), claim != nil), charge != nil)
	c.durable, c.args = true, c.args[:1]
	if claim != nil {
		var response []byte
		if ending.Response != nil {
			response = ending.Response.Encode()
		}
		// A running record lasts for its lease and the TTL. That will do, if it is at most a thousandth too long.
		packed = packClaim(packed, claim, claim.ClaimedTTL == claim.TTL && claim.Lease <= claim.TTL/1000)
		c.shard, c.keys, c.args = claim.ID.Shard(), s.appendRecordKeys(c.keys, claim.ID), append(c.args, response)
	}
	if charge != nil {
		receipt, serial := s.receiptArgs(hold)
		c.shard, c.keys = shard.Of(hold.Account), s.appendLedgerKeys(append(c.keys, receipt), hold.Account, false)
		c.keys = append(c.keys, countsKey(c.keys[len(c.keys)-2], hold.Day.Month()))
		packed = strconv.AppendInt(packHold(packed, hold, charge.Cost), serial, 10)
	}
	c.args[0] = packed
	err := s.operate(ctx, s.emitting(c, func() (drafts []outbox.Draft) {
		if claim != nil {
			drafts = append(drafts, outbox.OfOperation(claim.ID, claim.Token, &claim.Operation, ending.Response))
		}
		if charge != nil {
			drafts = append(drafts, outbox.OfCharge(*charge))
		}
		return drafts
	}))
	if charge != nil && (err == nil || errors.Is(err, idempotency.ErrNotOwner)) {
		s.freeReceipt(charge.Hold)
	}
	return err
}
