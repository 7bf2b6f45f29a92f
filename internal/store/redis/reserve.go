package redis

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

var reserveScript = loadScript("clock", "digits", "steps", "window", "spend", "generation", "operation",
	"lists", "open_hold", "ledger", "leases", "ledger_list", "lots", "recent", "hold", "reserve")

// Spend implements limit.Store.
func (s *Store) Spend(ctx context.Context, spend limit.Spend) (limit.Decision, error) {
	result := s.Reserve(ctx, store.Reservation{Spend: &spend})
	return result.Decision, result.SpendErr
}

// Claim implements idempotency.Store.
func (s *Store) Claim(ctx context.Context, c *idempotency.Claim) (*idempotency.Record, error) {
	result := s.Reserve(ctx, store.Reservation{Claim: c})
	return result.Holder, result.ClaimErr
}

// Reserve implements store.Reserver. It takes one round trip, or two where a command cannot have keys
// of several shards, since a caller's windows are not in its account's shard.
func (s *Store) Reserve(ctx context.Context, r store.Reservation) store.Reserved {
	if r.Spend == nil || !hasAccountParts(r) || !s.crossSlot.Load() {
		return s.reserveAtOnce(ctx, r)
	}
	decision, err := s.Spend(ctx, *r.Spend)
	if err != nil || !decision.Allowed {
		return store.StoppedAtSpend(decision, err)
	}
	r.Spend = nil
	result := s.reserveAtOnce(ctx, r)
	result.Decision, result.SpendErr = decision, nil
	return result
}

func hasAccountParts(r store.Reservation) bool { return r.Claim != nil || r.Hold != nil }

func (s *Store) reserveAtOnce(ctx context.Context, r store.Reservation) store.Reserved {
	asked := time.Now()
	if r.Spend == nil && !hasAccountParts(r) {
		return store.Reserved{}
	}
	if r.Spend != nil {
		if decision, refused := s.refusals[r.Spend.Counter[0]].repeat(*r.Spend, asked); refused {
			return store.StoppedAtSpend(decision, nil)
		}
		if err := s.checkPlaceholderWindows(r.Spend, asked); err != nil {
			return failed(r, err)
		}
	}
	if r.Claim != nil && r.Claim.Replaces != (idempotency.Token{}) {
		if _, err := s.emitLapses(ctx, r.Claim.ID); err != nil {
			return failed(r, err)
		}
	}
	c := s.reserveCall(r)
	err := s.link.do(ctx, c)
	if err != nil && !errors.Is(err, errTooFewReplicas) {
		return failed(r, err)
	}
	reply, ok := parseReserveReply(r, c)
	if !ok {
		return failed(r, c.unexpected())
	}

	var decision limit.Decision
	if r.Spend != nil {
		decision = decide(r.Spend, reply.spend, c.place)
		if !decision.Allowed {
			s.refusals[r.Spend.Counter[0]].remember(refusal{Decision: decision, spend: *r.Spend, asked: asked})
			return store.StoppedAtSpend(decision, nil)
		}
		s.byPlaceholder.note(r.Spend, reply.spend, c.place, asked)
	}
	if err != nil { // the replicas lack the claim; windows are not waited for
		return store.Reserved{Decision: decision, ClaimErr: err, HoldErr: err}
	}
	result := s.claimAndHold(ctx, r, reply, c)
	result.Decision, result.SpendErr = decision, nil
	return result
}

// failed is the result of a call that has failed as a whole. If Redis has not run it, the cause may
// have been the spend alone, so the other parts can be asked for again.
func failed(r store.Reservation, err error) store.Reserved {
	if r.Spend != nil && storeerr.NotSent(err) {
		return store.StoppedAtSpend(limit.Decision{}, err)
	}
	return store.Reserved{SpendErr: err, ClaimErr: err, HoldErr: err}
}

// reserveCall lays out a step of reserve.lua.
func (s *Store) reserveCall(r store.Reservation) *call {
	spend := cmp.Or(r.Spend, &noSpend)
	c := newStep(reserveScript, shard.Shard(spend.Counter[0]))
	c.keys = s.appendWindowKeys(c.keys, spend)
	packed := append(make([]byte, 0, 9+16*len(spend.Limits)), byte(len(spend.Limits)))
	c.args = append(c.args, packSpend(packed, spend))
	if !hasAccountParts(r) {
		c.spend = spend
		return c
	}
	s.addAccount(c, r.Claim, r.Hold)
	if r.Claim == nil {
		c.args = append(c.args, "")
	} else {
		r.Claim.ClaimedTTL = r.Claim.TTL
		c.durable = true
		c.keys = append(s.appendRecordKeys(c.keys, r.Claim.ID), s.voidKey(r.Claim))
		c.args = append(c.args, packClaim(r.Claim, r.Claim.OnlyRead))
	}
	if r.Hold != nil {
		s.addHold(c, r.Hold)
	}
	return c
}

var noSpend limit.Spend

// addAccount gives a step the shard, the owner and the generation of the account of a claim, a hold, or both.
func (s *Store) addAccount(c *call, claim *idempotency.Claim, h *ledger.Hold) {
	if claim != nil {
		c.shard, c.owner = claim.ID.Shard(), claim.Owner
		c.args = append(c.args, packGeneration(claim.Generation))
	} else {
		c.shard, c.owner = shard.Of(h.Account), h.Owner
		c.args = append(c.args, packGeneration(h.Generation))
	}
	c.keys = append(c.keys, s.tombstoneKeys[c.shard])
}

// reserveReply is a step's reply from reserve.lua.
type reserveReply struct {
	word        string
	spend, hold []int64
	// holder is what describe, in operation.lua, gives of a record that another attempt has.
	holder []string
}

// parseReserveReply reports false unless the reply has the numbers of the reservation's spend.
func parseReserveReply(r store.Reservation, c *call) (reply reserveReply, ok bool) {
	head := c.text()
	if texts := c.texts(); len(texts) > 0 {
		head, reply.holder = texts[0], texts[1:]
	}
	word, packed, ok := strings.Cut(head, " ")
	numbers := unpackDoubles(packed)
	ofSpend := 0
	if r.Spend != nil {
		ofSpend = 2 + 3*len(r.Spend.Limits)
	}
	if !ok || len(numbers) < ofSpend {
		return reply, false
	}
	return reserveReply{word: word, spend: numbers[:ofSpend], hold: numbers[ofSpend:], holder: reply.holder}, true
}

// claimAndHold returns what a reply says of those two parts.
func (s *Store) claimAndHold(ctx context.Context, r store.Reservation, reply reserveReply, c *call) store.Reserved {
	switch {
	case reply.holder != nil:
		holder, err := s.readHolder(r.Claim, reply.holder)
		if errors.Is(err, errExpired) {
			r.Spend = nil
			return s.reserveAtOnce(ctx, r) // within what is left of the budget
		}
		return store.Reserved{Holder: holder, ClaimErr: err, HoldErr: store.ErrNotReached}
	case reply.word == "absent":
		return store.Reserved{ClaimErr: idempotency.ErrNoOperation, HoldErr: store.ErrNotReached}
	case reply.word == "erased":
		return store.Reserved{ClaimErr: erasure.Refusal(), HoldErr: erasure.Refusal()}
	case r.Claim != nil && reply.word != "ok":
		return store.Reserved{ClaimErr: c.unexpected(), HoldErr: store.ErrNotReached}
	case r.Hold == nil:
		return store.Reserved{}
	}
	funds, ok := readFunds(r.Hold, reply.hold)
	if !ok {
		return store.Reserved{HoldErr: c.unexpected()}
	}
	return store.Reserved{Held: funds.Cover(r.Hold.Cost), Before: funds}
}

// readHolder returns the record that describe, in operation.lua, has told of. It fetches a large response apart.
func (s *Store) readHolder(claim *idempotency.Claim, parts []string) (*idempotency.Record, error) {
	if len(parts) != 5 {
		return decodeRecord(claim.ID, parts)
	}
	holder, err := s.fetchRecord(claim, parts[1], parts[2], int(integer(parts[4])))
	if err != nil {
		return nil, errors.Join(idempotency.ErrNotFetched, err)
	}
	return holder, nil
}
