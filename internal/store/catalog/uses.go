package catalog

import (
	"context"
	"encoding/binary"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

const (
	useShards = 64
	// saveBatch keeps each write of key uses short.
	saveBatch = 1000
)

// uses holds the key uses that are not saved yet: at most cacheSize of them.
type uses struct {
	shards [useShards]struct {
		mu   sync.Mutex
		last map[auth.Hash]use
	}
	// recent keeps a busy key from taking its shard's lock for each request, and from being saved
	// twice in a minute. Keys can share a slot, which holds the fingerprint of the last that was noted.
	recent [1 << 13]atomic.Uint64
}

type use struct {
	key *auth.Key
	at  time.Time
}

// NoteKeyUse implements auth.Lookup.
func (c *Catalog) NoteKeyUse(k *auth.Key, now time.Time) {
	minute := now.Unix() / 60
	fingerprint := binary.BigEndian.Uint64(k.Hash[:]) ^ uint64(minute)
	slot := int(binary.BigEndian.Uint16(k.Hash[8:])) % len(c.uses.recent)
	recent := &c.uses.recent[slot]
	if recent.Load() == fingerprint {
		return
	}
	sh := &c.uses.shards[k.Hash[0]%useShards]
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.last == nil {
		sh.last = make(map[auth.Hash]use)
	}
	if len(sh.last) < cacheSize/useShards {
		sh.last[k.Hash] = use{key: k, at: now}
		recent.Store(fingerprint)
	}
}

// SaveKeyUses stores the key uses that have been noted. They are only a guide, so
// uses that cannot be stored are dropped.
func (c *Catalog) SaveKeyUses(ctx context.Context) {
	var mentions []mention
	for i := range c.uses.shards {
		sh := &c.uses.shards[i]
		sh.mu.Lock()
		last := sh.last
		sh.last = nil
		sh.mu.Unlock()
		for _, u := range last {
			doc := Doc{ref(keyUses, u.key.Account, u.key.ID), strconv.AppendInt(nil, u.at.Unix()/60, 10)}
			mentions = append(mentions, mention{Doc: doc, account: u.key.Account, at: u.at})
		}
	}
	for batch := range slices.Chunk(mentions, saveBatch) {
		if c.writeUnlessErased(ctx, batch, c.backend.Overwrite) != nil {
			return
		}
	}
}

// KeysLastUsed implements auth.Store.
func (c *Catalog) KeysLastUsed(ctx context.Context, keys []auth.Key) ([]time.Time, error) {
	refs := make([]Ref, len(keys))
	for i, k := range keys {
		refs[i] = ref(keyUses, k.Account, k.ID)
	}
	saved, err := c.backend.Read(ctx, refs...)
	if err != nil {
		return nil, err
	}
	times := make([]time.Time, len(keys))
	for i, k := range keys {
		minute, _ := strconv.ParseInt(string(saved[i]), 10, 64) // zero if never saved
		sh := &c.uses.shards[k.Hash[0]%useShards]
		sh.mu.Lock()
		minute = max(minute, sh.last[k.Hash].at.Unix()/60)
		sh.mu.Unlock()
		if minute > 0 {
			times[i] = time.Unix(minute*60, 0).UTC()
		}
	}
	return times, nil
}
