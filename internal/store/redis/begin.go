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
	"github.com/caddy-tollgate/tollgate/internal/store"
)

var beginScript = loadScript("clock", "digits", "steps", "window", "spend", "life", "operation", "ledger", "begin")

// Spend implements limit.Store.
func (s *Store) Spend(ctx context.Context, spend limit.Spend) (limit.Decision, error) {
	b := store.Beginning{Spend: &spend}
	err := s.Begin(ctx, &b)
	return b.Decision, err
}

// Claim implements idempotency.Store.
func (s *Store) Claim(ctx context.Context, c *idempotency.Claim) (*idempotency.Record, error) {
	b := store.Beginning{Claim: c}
	err := s.Begin(ctx, &b)
	return b.Holder, err
}

// Hold implements ledger.Meter.
func (s *Store) Hold(ctx context.Context, h *ledger.Hold) (ledger.Funds, bool, error) {
	b := store.Beginning{Hold: h}
	err := s.Begin(ctx, &b)
	return b.Before, b.Held, err
}

// JoinsLimits implements store.Beginner. A caller's windows are not in its account's shard.
func (s *Store) JoinsLimits() bool { return !s.crossSlot.Load() }

// Begin implements store.Beginner.
func (s *Store) Begin(ctx context.Context, b *store.Beginning) error {
	asked := time.Now()
	if b.Spend != nil {
		if b.Decision, b.Decided = s.refusals[b.Spend.Counter[0]].repeat(*b.Spend, asked); b.Decided {
			return nil
		}
		if err := s.checkChosenWindows(b.Spend, asked); err != nil {
			return err
		}
	}
	if b.Claim != nil && b.Claim.Replaces != (idempotency.Token{}) {
		if _, err := s.emitLapses(ctx, b.Claim.ID); err != nil {
			return err
		}
	}
	c := s.beginCall(b)
	err := s.link.do(ctx, c)
	if err != nil && !errors.Is(err, errTooFewReplicas) { // which fails only the claim: windows are not waited for
		return err
	}
	return s.readBeginning(ctx, b, c, asked, err)
}

// readBeginning gives b the results of its call. claimErr is why a claim that was made does not count.
func (s *Store) readBeginning(ctx context.Context, b *store.Beginning, c *call, asked time.Time, claimErr error) error {
	head, holder := c.text(), []string(nil)
	if head == "" {
		if holder = c.texts(); len(holder) == 0 {
			return c.unexpected()
		}
		head, holder = holder[0], holder[1:]
	}
	word, packed, _ := strings.Cut(head, " ")
	var room [2 + 3*limit.MaxLimits + 5]int64
	numbers := appendDoubles(room[:0], packed)

	if b.Spend != nil {
		n := 2 + 3*len(b.Spend.Limits)
		if len(numbers) < n {
			return c.unexpected()
		}
		b.Decision, b.Decided = decision(b.Spend, numbers, c.place), true
		if !b.Decision.Allowed {
			s.refusals[b.Spend.Counter[0]].remember(refusal{b.Decision, *b.Spend, asked})
			return nil
		}
		s.chosen.note(b.Spend, numbers, c.place, asked)
		numbers = numbers[n:]
	}
	switch {
	case claimErr != nil:
		return claimErr
	case holder != nil:
		return s.readHolder(ctx, b, holder)
	case word == "erased":
		return erasure.Refusal()
	case word == "absent":
		return idempotency.ErrNoOperation
	case b.Claim != nil && word != "ok", b.Hold != nil && len(numbers) != 5:
		return c.unexpected()
	case b.Hold != nil:
		b.Held, b.Before = numbers[0] == 1, ledger.Funds{Quota: numbers[1], Credits: numbers[2], KeyQuota: numbers[3], Postpaid: numbers[4]}
	}
	return nil
}

// beginCall lays out a step of begin.lua. Its one argument is the number of limits, whether there
// is a claim, whether there is a hold, the spend, and then the life, the claim, and the hold with its lease in ms.
func (s *Store) beginCall(b *store.Beginning) *call {
	spend, claim, h := cmp.Or(b.Spend, &noSpend), b.Claim, b.Hold
	c := newStep(beginScript, shard.Shard(spend.Counter[0]))
	c.keys = s.appendWindowKeys(c.keys, spend)
	size := 12 + 16*len(spend.Limits)
	if claim != nil || h != nil {
		size += packedSize(claim, h)
	} else {
		c.spend = spend
	}
	packed := packSpend(packFlag(packFlag(append(make([]byte, 0, size), byte(len(spend.Limits))), claim != nil), h != nil), spend)
	if claim != nil || h != nil {
		packed = s.addLife(c, packed, claim, h)
	}
	if claim != nil {
		claim.ClaimedTTL = claim.TTL
		c.durable, packed = true, packClaim(packed, claim, claim.OnlyRead)
		c.keys = append(s.appendRecordKeys(c.keys, claim.ID), s.voidKey(claim))
	}
	if h != nil {
		c.keys = s.appendLedgerKeys(c.keys, h.Account, true)
		if h.Capped() {
			c.keys = append(c.keys, countsKey(c.keys[len(c.keys)-3], h.Day.Month()))
		}
		packed = packDoubles(packHold(packed, h, h.Cost), h.Lease.Milliseconds())
	}
	c.args = append(c.args, packed)
	return c
}

var noSpend limit.Spend

// addLife gives a step the shard, the owner and the life of the account of a claim, a hold, or both.
func (s *Store) addLife(c *call, packed []byte, claim *idempotency.Claim, h *ledger.Hold) []byte {
	var life erasure.AccountGeneration
	if claim != nil {
		c.shard, c.owner, life = claim.ID.Shard(), claim.Owner, claim.Generation
	} else {
		c.shard, c.owner, life = shard.Of(h.Account), h.Owner, h.Generation
	}
	c.keys = append(c.keys, s.tombstoneKeys[c.shard])
	return packGeneration(packed, life)
}

// packedSize is enough for a claim and a hold, either of which may be nil.
func packedSize(claim *idempotency.Claim, h *ledger.Hold) (size int) {
	size = 40 // for the life
	if claim != nil {
		size += 64 + len(claim.EncodedOperation())
	}
	if h != nil {
		size += 120 + len(h.Account) + len(h.Origin.KeyID) + len(h.Key.RootKeyID)
	}
	return size
}

// readHolder gives a beginning the record that describe, in operation.lua, has told of.
func (s *Store) readHolder(ctx context.Context, b *store.Beginning, parts []string) (err error) {
	if len(parts) != 5 {
		b.Holder, err = decodeRecord(b.Claim.ID, parts)
		return err
	}
	b.Holder, err = s.fetchRecord(b.Claim, parts[1], parts[2], int(integer(parts[4])))
	switch {
	case errors.Is(err, errExpired):
		b.Spend = nil
		return s.Begin(ctx, b) // within what is left of the budget
	case err != nil:
		return errors.Join(idempotency.ErrNotFetched, err)
	default:
		return nil
	}
}
