package redis

import (
	"bytes"
	"context"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

var (
	claimScript        = loadScript("clock", "operation", "claim")
	renewScript        = loadScript("clock", "operation", "renew")
	settleScript       = loadScript("clock", "outbox", "operation", "settle")
	settleChargeScript = loadScript("clock", "outbox", "operation", "ledger", "charge", "settle")
	releaseScript      = loadScript("clock", "operation", "release")
	forgetScript       = loadScript("clock", "operation", "forget")
	inspectScript      = loadScript("clock", "operation", "inspect")
)

// operationCall lays out the keys and arguments that operation.lua describes.
func (s *Store) operationCall(script *script, id idempotency.ID, extraKeys []string, args ...any) *call {
	sh := id.Shard()
	keys := append([]string{s.key(sh, "op:"+encodeID(id[1:])), s.key(sh, "open")}, extraKeys...)
	return script.call(sh, keys, append([]any{id[:]}, args...)...)
}

// voidKey exists once a claim has been released.
func (s *Store) voidKey(c *idempotency.Claim) string {
	return s.key(c.ID.Shard(), "void:"+encodeID(c.Token[:]))
}

// Claim implements idempotency.Store.
func (s *Store) Claim(ctx context.Context, c *idempotency.Claim) (*idempotency.Record, error) {
	if c.Replaces != (idempotency.Token{}) {
		if err := s.tellLapses(ctx, c.ID); err != nil {
			return nil, err
		}
	}
	call := s.operationCall(claimScript, c.ID, []string{s.voidKey(c)},
		c.Token[:], c.Lease.Milliseconds(), c.TTL.Milliseconds(), c.EncodedOperation(), c.Replaces[:], c.OnlyRead)
	call.durable = true
	if err := s.link.do(ctx, call); err != nil {
		return nil, err
	}
	switch call.text() {
	case "ok":
		return nil, nil
	case "absent":
		return nil, idempotency.ErrNoOperation
	default:
		return call.record(c.ID)
	}
}

// record reads a reply made by describe in operation.lua.
func (c *call) record(id idempotency.ID) (*idempotency.Record, error) {
	parts := c.texts()
	if len(parts) != 4 || len(parts[0]) != 1 {
		return nil, c.unexpected()
	}
	return idempotency.DecodeRecord(id, []byte(parts[1]), idempotency.State(parts[0][0]-'0'), []byte(parts[2]), []byte(parts[3]))
}

// operate runs a script that replies "ok" or the name of an error.
func (s *Store) operate(ctx context.Context, c *call) error {
	if err := s.write(ctx, c); err != nil {
		return err
	}
	switch c.text() {
	case "ok":
		return nil
	case "not_owner":
		return idempotency.ErrNotOwner
	case "absent":
		return idempotency.ErrNoOperation
	case "known":
		return idempotency.ErrOutcomeKnown
	default:
		return c.unexpected()
	}
}

// Renew implements idempotency.Store.
func (s *Store) Renew(ctx context.Context, c *idempotency.Claim) error {
	return s.operate(ctx, s.operationCall(renewScript, c.ID, nil, c.Token[:], c.Lease.Milliseconds(), c.TTL.Milliseconds()))
}

// Settle implements idempotency.Store.
func (s *Store) Settle(ctx context.Context, c *idempotency.Claim, ending idempotency.Settlement) error {
	var response []byte
	if ending.Response != nil {
		response = ending.Response.Encode()
	}
	script, keys, args := settleScript, []string(nil), []any{c.Token[:], c.TTL.Milliseconds(), c.EncodedOperation(), response}
	if charge := ending.Charge; charge != nil {
		script, keys, args = settleChargeScript, s.ledgerKeys(charge.Hold.Account), append(args, holdArgs(charge.Hold, charge.Cost)...)
	}
	call := s.emitting(s.operationCall(script, c.ID, keys, args...), func() []outbox.Draft {
		drafts := []outbox.Draft{outbox.OfOperation(c.ID, c.Token, &c.Operation, ending.Response)}
		if ending.Charge != nil {
			drafts = append(drafts, outbox.OfCharge(*ending.Charge))
		}
		return drafts
	})
	call.durable = true
	return s.operate(ctx, call)
}

// Release implements idempotency.Store.
func (s *Store) Release(ctx context.Context, c *idempotency.Claim) error {
	return s.operate(ctx, s.operationCall(releaseScript, c.ID, []string{s.voidKey(c)}, c.Token[:]))
}

// ForgetOperation implements idempotency.Store.
func (s *Store) ForgetOperation(ctx context.Context, id idempotency.ID) error {
	if err := s.tellLapses(ctx, id); err != nil {
		return err
	}
	receipt, ttl := s.receipt(id.Shard())
	return s.operate(ctx, s.operationCall(forgetScript, id, []string{receipt}, ttl))
}

// UnknownOperations implements idempotency.Store.
func (s *Store) UnknownOperations(ctx context.Context, after idempotency.ID, n int) ([]idempotency.Record, error) {
	ids, err := s.openOperations(ctx, after)
	if err != nil {
		return nil, err
	}
	var page []idempotency.Record
	for batch := range slices.Chunk(ids, max(n, 100)) {
		records, err := s.unknownAmong(ctx, batch)
		if err != nil {
			return nil, err
		}
		if page = append(page, records...); len(page) >= n {
			return page[:n], nil
		}
	}
	return page, nil
}

// openOperations returns, in order, the IDs after the given one that may be running or unknown.
func (s *Store) openOperations(ctx context.Context, after idempotency.ID) (ids []idempotency.ID, err error) {
	var calls []*call
	for sh := int(after.Shard()); sh < shard.Count; sh++ {
		calls = append(calls, command(shard.Shard(sh), "zrange", s.key(shard.Shard(sh), "open"), 0, -1))
	}
	if err := s.link.do(ctx, calls...); err != nil {
		return nil, err
	}
	for _, c := range calls {
		ids = append(ids, parseIDs(c.texts())...)
	}
	ids = slices.DeleteFunc(ids, func(id idempotency.ID) bool { return bytes.Compare(id[:], after[:]) <= 0 })
	slices.SortFunc(ids, func(a, b idempotency.ID) int { return bytes.Compare(a[:], b[:]) })
	return ids, nil
}

func (s *Store) unknownAmong(ctx context.Context, ids []idempotency.ID) ([]idempotency.Record, error) {
	calls := make([]*call, len(ids))
	for i, id := range ids {
		calls[i] = s.operationCall(inspectScript, id, nil)
	}
	if err := s.link.do(ctx, calls...); err != nil {
		return nil, err
	}
	var records []idempotency.Record
	for i, c := range calls {
		if c.reply == nil {
			continue
		}
		rec, err := c.record(ids[i])
		if err != nil {
			return nil, err
		}
		records = append(records, *rec)
	}
	return records, nil
}
