package redis

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

var resolveScript = loadScript("audit", "clock", "digits", "outbox", "low", "life", "operation", "ledger", "charge", "resolve")

var settleScript = loadScript("clock", "digits", "steps", "outbox", "low", "life", "operation", "ledger", "charge", "settle")

// Keep implements ledger.Meter.
func (s *Store) Keep(ctx context.Context, charge ledger.Charge) error {
	return s.Settle(ctx, nil, idempotency.Settlement{Charge: &charge})
}

// Settle implements idempotency.Store. With no claim, it only makes the charge.
func (s *Store) Settle(ctx context.Context, claim *idempotency.Claim, ending idempotency.Settlement) error {
	charge, c := ending.Charge, newStep(settleScript, 0)
	var hold *ledger.Hold
	if charge != nil {
		hold = charge.Hold
	}
	// The first argument says which of the two follow the life: the claim; the hold, and its serial number as text.
	packed := packFlag(packFlag(make([]byte, 0, 2+packedSize(claim, hold)), claim != nil), charge != nil)
	packed, c.durable, c.args = s.addLife(c, packed, claim, hold), true, c.args[:1]
	var response []byte
	if claim != nil {
		if ending.Response != nil {
			response = ending.Response.Encode()
		}
		// A running record lasts for its lease and the TTL. That will do, if it is at most a thousandth too long.
		packed = packClaim(packed, claim, claim.ClaimedTTL == claim.TTL && claim.Lease <= claim.TTL/1000)
		c.keys, c.args = s.appendRecordKeys(c.keys, claim.ID), append(c.args, response)
		c.responseBytes = len(response)
	}
	if charge != nil {
		receipt, serial := s.receiptArgs(hold)
		c.keys = s.appendChargeKeys(c.keys, receipt, hold)
		packed = strconv.AppendInt(packHold(packed, hold, charge.Cost), serial, 10)
	}
	c.args[0] = packed
	err := s.operate(ctx, s.emittingEnding(c, claim, ending))
	if claim != nil && err == nil {
		counted := idempotency.Counted(claim.EncodedOperation(), len(response), time.Now().Add(claim.TTL))
		s.countRecord(claim.ID, counted, time.UnixMilli(claim.Operation.StartedAt))
	}
	if charge != nil && (err == nil || errors.Is(err, idempotency.ErrNotOwner)) {
		s.freeReceipt(charge.Hold)
	}
	return err
}

func (s *Store) appendChargeKeys(keys []string, receipt string, h *ledger.Hold) []string {
	keys = s.appendLedgerKeys(append(keys, receipt), h.Account, false)
	if keys = append(keys, countsKey(keys[len(keys)-2], h.Day.Month())); h.Terms.Reported {
		return append(keys, s.key(shard.Of(h.Account), backlogSet))
	}
	return keys
}

func (s *Store) emittingEnding(c *call, claim *idempotency.Claim, ending idempotency.Settlement) *call {
	return s.withEvents(c, func() (drafts []outbox.Draft) {
		if claim != nil {
			drafts = append(drafts, outbox.OfOperation(claim.ID, claim.Token, &claim.Operation, ending.Response))
		}
		if ending.Charge != nil {
			drafts = append(drafts, outbox.OfCharge(*ending.Charge))
		}
		return drafts
	})
}

// ResolveOperation implements idempotency.Store.
func (s *Store) ResolveOperation(ctx context.Context, claim *idempotency.Claim, ending idempotency.Settlement) error {
	keys, hold := s.appendRecordKeys(nil, claim.ID), []byte{}
	if charge := ending.Charge; charge != nil {
		receipt, _ := s.receipt(claim.ID.Shard())
		keys, hold = s.appendChargeKeys(keys, receipt, charge.Hold), packHold(nil, charge.Hold, charge.Cost)
	}
	c := resolveScript.call(claim.ID.Shard(), keys, packClaim(nil, claim, false), ending.Response.Encode(), hold)
	c.durable = true
	return s.audited(ctx, s.emittingEnding(c, claim, ending), s.operate)
}
