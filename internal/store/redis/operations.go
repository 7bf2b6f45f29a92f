package redis

import (
	"context"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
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
	keys := append([]string{s.operationKey(id), s.key(sh, "open")}, extraKeys...)
	return script.call(sh, keys, append([]any{id[:]}, args...)...)
}

func (s *Store) operationKey(id idempotency.ID) string {
	return s.key(id.Shard(), "op:"+encodeID(id[1:]))
}

// voidKey exists once a claim has been released.
func (s *Store) voidKey(c *idempotency.Claim) string {
	return s.key(c.ID.Shard(), "void:"+encodeID(c.Token[:]))
}

// Claim implements idempotency.Store.
func (s *Store) Claim(ctx context.Context, c *idempotency.Claim) (*idempotency.Record, error) {
	if c.Replaces != (idempotency.Token{}) {
		if _, err := s.tellLapses(ctx, c.ID); err != nil {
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
	}
	if parts := call.texts(); len(parts) == 5 {
		rec, err := s.fetchRecord(c.ID, parts[1], parts[2], int(integer(parts[4])))
		if errors.Is(err, errExpired) {
			return s.Claim(ctx, c) // within what is left of the budget
		}
		if err != nil {
			return nil, errors.Join(idempotency.ErrNotFetched, err)
		}
		return rec, nil
	}
	return call.record(c.ID)
}

// maxFetchWait bounds a replay's wait for its turn to fetch a large response.
const maxFetchWait = 5 * time.Second

var errExpired = errors.New("the record expired as it was read")

// fetchRecord returns a finished record whose response is large. The replays that ask
// for it at one time share one copy.
func (s *Store) fetchRecord(id idempotency.ID, token, operation string, size int) (*idempotency.Record, error) {
	rec, err, _ := s.fetches.Do(string(id[:])+token, func() (any, error) {
		for began := time.Now(); ; {
			c := command(id.Shard(), "hmget", s.operationKey(id), "t", "r")
			c.replyBytes = size
			switch err := s.link.do(context.Background(), c); {
			case errors.Is(err, errNeverQueued) && time.Since(began) < maxFetchWait:
			case err != nil:
				return nil, err
			case len(c.texts()) != 2 || c.texts()[0] != token:
				return nil, errExpired
			default:
				return idempotency.DecodeRecord(id, []byte(token), idempotency.Done, []byte(operation), []byte(c.texts()[1]))
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return rec.(*idempotency.Record), nil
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
		var more []any
		keys, more = s.chargeArgs(*charge)
		script, args = settleChargeScript, append(args, more...)
	}
	call := s.emitting(s.operationCall(script, c.ID, keys, args...), func() []outbox.Draft {
		drafts := []outbox.Draft{outbox.OfOperation(c.ID, c.Token, &c.Operation, ending.Response)}
		if ending.Charge != nil {
			drafts = append(drafts, outbox.OfCharge(*ending.Charge))
		}
		return drafts
	})
	call.durable = true
	err := s.operate(ctx, call)
	if ending.Charge != nil && (err == nil || errors.Is(err, idempotency.ErrNotOwner)) {
		s.freeReceipt(ending.Charge.Hold)
	}
	return err
}

// Release implements idempotency.Store.
func (s *Store) Release(ctx context.Context, c *idempotency.Claim) error {
	call := s.operationCall(releaseScript, c.ID, []string{s.voidKey(c)}, c.Token[:])
	call.durable = true
	// With a replica down, every claim fails and is released. To try those again would be a
	// flood, and one that a failover then loses only leaves its outcome unknown.
	if err := s.operate(ctx, call); !errors.Is(err, errTooFewReplicas) {
		return err
	}
	return nil
}

// ForgetOperation implements idempotency.Store.
func (s *Store) ForgetOperation(ctx context.Context, id idempotency.ID) error {
	unknown, err := s.tellLapses(ctx, id)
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
	return s.operate(ctx, call)
}
