package redis

import (
	"context"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

var (
	settleScript = loadScript("clock", "digits", "steps", "outbox", "alerts", "generation", "operation",
		"lists", "open_hold", "ledger", "ledger_list", "lots", "recent", "labels", "charge", "settle")
	resolveScript = loadScript("audit", "clock", "digits", "outbox", "alerts", "generation", "operation",
		"lists", "open_hold", "ledger", "ledger_list", "lots", "recent", "labels", "charge", "resolve")
)

// Charge implements ledger.Meter.
func (s *Store) Charge(ctx context.Context, charge ledger.Charge) error {
	return s.Settle(ctx, nil, idempotency.Settlement{Charge: &charge})
}

// Settle implements idempotency.Store. With no claim, it only makes the charge.
func (s *Store) Settle(ctx context.Context, claim *idempotency.Claim, ending idempotency.Settlement) error {
	c := s.settleCall(claim, ending)
	err := s.operate(ctx, c)
	if claim != nil && err == nil {
		counted := idempotency.Counted(claim.EncodedOperation(), c.responseBytes, time.Now().Add(claim.TTL))
		s.countRecord(claim.ID, counted, time.UnixMilli(claim.Operation.StartedAt))
	}
	if ending.Charge != nil && (err == nil || errors.Is(err, idempotency.ErrNotOwner)) {
		s.freeReceipt(ending.Charge.Hold)
	}
	return err
}

// settleCall lays out a step of settle.lua.
func (s *Store) settleCall(claim *idempotency.Claim, ending idempotency.Settlement) *call {
	var hold *ledger.Hold
	if ending.Charge != nil {
		hold = ending.Charge.Hold
	}
	c := newStep(settleScript, 0)
	c.durable = true
	s.addAccount(c, claim, hold)
	if claim == nil {
		c.args = append(c.args, "", "")
	} else {
		var response []byte
		if ending.Response != nil {
			response = ending.Response.Encode()
		}
		// A running record lasts for its lease and the TTL. That will do, if it is at most a thousandth too long.
		keepsExpiry := claim.ClaimedTTL == claim.TTL && claim.Lease <= claim.TTL/1000
		c.keys = s.appendRecordKeys(c.keys, claim.ID)
		c.args = append(c.args, packClaim(claim, keepsExpiry), response)
		c.responseBytes = len(response)
	}
	if hold == nil {
		c.args = append(c.args, "")
	} else {
		receipt, serial := s.receiptArgs(hold)
		s.addCharge(c, ending.Charge, receipt, serial)
	}
	return s.withEndingEvents(c, claim, ending)
}

func (s *Store) withEndingEvents(c *call, claim *idempotency.Claim, ending idempotency.Settlement) *call {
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
	c := resolveScript.call(claim.ID.Shard(), s.appendRecordKeys(nil, claim.ID),
		packClaim(claim, false), ending.Response.Encode())
	c.durable = true
	if ending.Charge == nil {
		c.args = append(c.args, "")
	} else {
		receipt, _ := s.receipt(c.shard)
		s.addCharge(c, ending.Charge, receipt, 1)
	}
	return s.audited(ctx, s.withEndingEvents(c, claim, ending), s.operate)
}
