package redis

import (
	"context"
	"encoding/base64"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var eraseScript = loadScript("erase")

// packGeneration returns an account's generation as generation.lua takes it.
func packGeneration(generation erasure.AccountGeneration) []byte {
	return append(packDoubles(make([]byte, 0, 64), generation.At), generation.TombstoneKey...)
}

// ownedBy returns the operations among ids that belong to an account.
func (s *Store) ownedBy(ctx context.Context, account string, ids []idempotency.ID) (owned []idempotency.ID, err error) {
	calls := make([]*call, len(ids))
	for i, id := range ids {
		calls[i] = command(id.Shard(), "hget", s.operationKey(id), "o")
	}
	if err := s.link.doInWaves(ctx, calls); err != nil {
		return nil, err
	}
	for i, c := range calls {
		if idempotency.AccountOf([]byte(c.text())) == account {
			owned = append(owned, ids[i])
		}
	}
	return owned, nil
}

// CountOpen implements idempotency.Store.
func (s *Store) CountOpen(ctx context.Context, account string) (int, error) {
	c := command(shard.Of(account), "zrange", s.openKeys[shard.Of(account)], 0, -1)
	if err := s.link.do(ctx, c); err != nil {
		return 0, err
	}
	owned, err := s.ownedBy(ctx, account, appendIDs(nil, c.texts()))
	return len(owned), err
}

// eachOwned gives an account's operations, some at a time. Nothing lists them, so it scans the account's
// primary for the operations of the account's shard.
func (s *Store) eachOwned(ctx context.Context, account string, each func([]idempotency.ID) error) error {
	sh := shard.Of(account)
	before := s.layout(ctx)
	var found []idempotency.ID
	giveOwned := func() error {
		for ids := range slices.Chunk(found, scanCount) {
			owned, err := s.ownedBy(ctx, account, ids)
			if err == nil && len(owned) > 0 {
				err = each(owned)
			}
			if err != nil {
				return err
			}
		}
		found = found[:0]
		return nil
	}
	// A call finds few keys of one shard, so their owners are asked for once many have been found.
	err := s.scanServer(ctx, sh, s.key(sh, "op:*"), "op:", sparseScanCount, func(keys []foundKey) error {
		found = append(found, operationIDs(keys)...)
		if len(found) < scanCount {
			return nil
		}
		return giveOwned()
	})
	if err == nil {
		err = giveOwned()
	}
	if err == nil && s.hasMoved(ctx, before) {
		return errMoved
	}
	return err
}

// HasOperations implements idempotency.Store.
func (s *Store) HasOperations(ctx context.Context, account string) (has bool, err error) {
	err = s.eachOwned(ctx, account, func([]idempotency.ID) error {
		has = true
		return nil
	})
	return has, err
}

// EraseRecords implements erasure.Store.
func (s *Store) EraseRecords(ctx context.Context, account string) error {
	err := s.eachOwned(ctx, account, func(ids []idempotency.ID) error {
		c := s.eraseCall(account)
		for _, id := range ids {
			c.keys = append(c.keys, s.operationKey(id))
			c.args = append(c.args, id[:])
		}
		return s.link.do(ctx, c)
	})
	if err != nil {
		return err
	}
	if err := s.setHoldings(ctx, account, nil); err != nil {
		return err
	}
	c := s.eraseCall(account)
	c.keys = append(c.keys, s.moneyKeys(account, time.Now())...)
	return s.link.do(ctx, c)
}

// eraseCall returns a call of erase.lua, to which the caller adds what is to be deleted.
func (s *Store) eraseCall(account string) *call {
	sh := shard.Of(account)
	keys := []string{s.tombstoneKeys[sh], s.openKeys[sh], s.key(sh, backlogSet), s.ledgerListKeys[sh]}
	c := eraseScript.call(sh, keys, catalog.TombstoneOf(account).Name, account)
	c.durable = true
	return c
}

// moneyKeys returns the keys of an account's ledger, and of each month in which its keys' usage can be counted.
func (s *Store) moneyKeys(account string, now time.Time) []string {
	keys := s.ledgerKeys(account)
	midMonth := now.AddDate(0, 0, 15-now.Day()) // a day that every month has
	// Counts are kept for less than two years. A node whose clock is ahead may have begun the next month.
	for monthsAgo := -1; monthsAgo < 24; monthsAgo++ {
		month := ledger.DayOf(midMonth.AddDate(0, -monthsAgo, 0)).Month()
		keys = append(keys, countsKey(keys[0], month), labelsKey(keys[0], month))
	}
	return keys
}

// operationIDs returns the IDs of the operations whose records a scan has found.
func operationIDs(keys []foundKey) (ids []idempotency.ID) {
	for _, key := range keys {
		if id, ok := key.operationID(); ok {
			ids = append(ids, id)
		}
	}
	return ids
}

// operationID returns the ID of the operation whose record has the key.
func (k foundKey) operationID() (idempotency.ID, bool) {
	id, err := base64.RawURLEncoding.AppendDecode([]byte{byte(k.shard)}, []byte(k.name))
	if err != nil || len(id) != len(idempotency.ID{}) {
		return idempotency.ID{}, false
	}
	return idempotency.ID(id), true
}
