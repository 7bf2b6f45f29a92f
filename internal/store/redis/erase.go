package redis

import (
	"context"
	"encoding/base64"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var eraseScript = loadScript("erase")

// packGeneration appends a life as use_life in life.lua takes it.
func packGeneration(b []byte, life erasure.AccountGeneration) []byte {
	return packDoubles(append(append(b, life.TombstoneKey...), 0), life.At)
}

// ownedBy returns those of the operations that are an account's.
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

// eachOwned gives an account's operations, some at a time. Nothing lists them, so it looks through all
// the keys of the account's primary for those of its shard.
func (s *Store) eachOwned(ctx context.Context, account string, each func([]idempotency.ID) error) error {
	sh, before := shard.Of(account), s.layout(ctx)
	err := s.scanServer(ctx, sh, s.key(sh, "op:*"), "op:", func(places []place) error {
		var ids []idempotency.ID
		for _, p := range places {
			if id, ok := p.operation(); ok {
				ids = append(ids, id)
			}
		}
		owned, err := s.ownedBy(ctx, account, ids)
		if err != nil || len(owned) == 0 {
			return err
		}
		return each(owned)
	})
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
	sh, money := shard.Of(account), s.ledgerKeys(account)
	erase := func(keys []string, ids []idempotency.ID) error {
		c := eraseScript.call(sh, append([]string{s.tombstoneKeys[sh], s.openKeys[sh], s.key(sh, backlogSet)}, keys...), catalog.TombstoneOf(account).Name, account)
		for _, id := range ids {
			c.keys, c.args = append(c.keys, s.operationKey(id)), append(c.args, id[:])
		}
		c.durable = true
		return s.link.do(ctx, c)
	}
	if err := s.eachOwned(ctx, account, func(ids []idempotency.ID) error { return erase(nil, ids) }); err != nil {
		return err
	}
	if err := s.setHoldings(ctx, account, nil); err != nil {
		return err
	}
	// Counts are kept for less than two years. A node whose clock is ahead may have begun the next month.
	for months, now := -1, time.Now(); months < 24; months++ {
		money = append(money, countsKey(money[0], ledger.DayOf(now.AddDate(0, -months, 15-now.Day())).Month()))
	}
	return erase(money, nil)
}

// operation returns the ID of the operation whose record is at a place.
func (p place) operation() (idempotency.ID, bool) {
	id, err := base64.RawURLEncoding.AppendDecode([]byte{byte(p.shard)}, []byte(p.name))
	if err != nil || len(id) != len(idempotency.ID{}) {
		return idempotency.ID{}, false
	}
	return idempotency.ID(id), true
}
