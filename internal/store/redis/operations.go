package redis

import (
	"context"
	"errors"
	"fmt"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

var (
	renewScript   = loadScript("clock", "digits", "operation", "renew")
	releaseScript = loadScript("clock", "digits", "operation", "release")
	forgetScript  = loadScript("audit", "clock", "digits", "operation", "forget")
	inspectScript = loadScript("clock", "digits", "operation", "inspect")
)

// operationCall returns a call of a script that takes a record's keys and its ID first.
func (s *Store) operationCall(script *script, id idempotency.ID, extraKeys []string, args ...any) *call {
	return script.call(id.Shard(), append(s.appendRecordKeys(nil, id), extraKeys...), append([]any{id[:]}, args...)...)
}

// appendRecordKeys appends the keys that operation.lua describes.
func (s *Store) appendRecordKeys(keys []string, id idempotency.ID) []string {
	return append(keys, s.operationKey(id), s.openKeys[id.Shard()])
}

func (s *Store) operationKey(id idempotency.ID) string { return s.idKey(id.Shard(), "op:", id[1:]) }

// voidKey exists once a claim has been released.
func (s *Store) voidKey(c *idempotency.Claim) string {
	return s.idKey(c.ID.Shard(), "void:", c.Token[:])
}

// packClaim returns a claim as read_claim in operation.lua takes it, with a flag that is its script's own.
func packClaim(c *idempotency.Claim, flag bool) []byte {
	var flagByte byte
	if flag {
		flagByte = 1
	}
	b := make([]byte, 0, 64+len(c.EncodedOperation()))
	b = append(b, c.ID[:]...)
	b = append(b, c.Token[:]...)
	b = append(b, c.Replaces[:]...)
	b = append(b, flagByte)
	b = packDoubles(b, c.Lease.Milliseconds(), c.TTL.Milliseconds())
	return packText(b, c.EncodedOperation())
}

var errExpired = errors.New("the record expired as it was read")

// fetchRecord returns a finished record whose response is large. The replays that ask
// for it at one time share one copy.
func (s *Store) fetchRecord(claim *idempotency.Claim, token, operation string, size int) (*idempotency.Record, error) {
	id := claim.ID
	rec, err, _ := s.fetches.Do(string(id[:])+token, func() (any, error) {
		c := command(id.Shard(), "hmget", s.operationKey(id), "t", "r")
		c.owner, c.responseBytes = claim.Owner, size
		if err := s.link.do(context.Background(), c); err != nil {
			return nil, err
		}
		fields := c.texts()
		if len(fields) != 2 || fields[0] != token {
			return nil, errExpired
		}
		return idempotency.DecodeRecord(id, []byte(token), idempotency.Done, []byte(operation), []byte(fields[1]))
	})
	if err != nil {
		return nil, err
	}
	return rec.(*idempotency.Record), nil
}

// decodeRecord reads what describe, in operation.lua, gives.
func decodeRecord(id idempotency.ID, parts []string) (*idempotency.Record, error) {
	if len(parts) != 4 || len(parts[0]) != 1 {
		return nil, fmt.Errorf("unexpected reply from Redis, for the operation %s", id)
	}
	state, token, operation, response := idempotency.State(parts[0][0]-'0'), parts[1], parts[2], parts[3]
	return idempotency.DecodeRecord(id, []byte(token), state, []byte(operation), []byte(response))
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
	case "late":
		return errTimeout
	case "known":
		return idempotency.ErrOutcomeKnown
	default:
		return c.unexpected()
	}
}

// Renew implements idempotency.Store.
func (s *Store) Renew(ctx context.Context, c *idempotency.Claim) error {
	call := s.operationCall(renewScript, c.ID, nil, c.Token[:], c.Lease.Milliseconds(), c.TTL.Milliseconds())
	call.owner = c.Owner
	return s.operate(ctx, call)
}

// Release implements idempotency.Store.
func (s *Store) Release(ctx context.Context, c *idempotency.Claim) error {
	call := s.operationCall(releaseScript, c.ID, []string{s.voidKey(c)}, c.Token[:])
	call.owner, call.durable = c.Owner, true
	// With a replica down, every claim fails and is released. To try those again would be a
	// flood, and one that a failover then loses only leaves its outcome unknown.
	if err := s.operate(ctx, call); !errors.Is(err, errTooFewReplicas) {
		return err
	}
	return nil
}

// ForgetOperation implements idempotency.Store.
func (s *Store) ForgetOperation(ctx context.Context, id idempotency.ID) error {
	unknown, err := s.emitLapses(ctx, id)
	if err != nil {
		return err
	}
	var token []byte
	if len(unknown) > 0 {
		token = unknown[0].Token[:]
	}
	receipt, ttl := s.receipt(id.Shard())
	call := s.operationCall(forgetScript, id, []string{receipt}, ttl, token)
	call.durable = true
	return s.audited(ctx, call, s.operate)
}

// UnknownOperation implements idempotency.Store.
func (s *Store) UnknownOperation(ctx context.Context, id idempotency.ID) (*idempotency.Record, error) {
	switch unknown, err := s.emitLapses(ctx, id); {
	case err != nil:
		return nil, err
	case len(unknown) > 0:
		return &unknown[0], nil
	}
	c := command(id.Shard(), "exists", s.operationKey(id))
	switch err := s.link.do(ctx, c); {
	case err != nil:
		return nil, err
	case c.integer() > 0:
		return nil, idempotency.ErrOutcomeKnown
	default:
		return nil, idempotency.ErrNoOperation
	}
}
