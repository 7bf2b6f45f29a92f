package redis

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// Each node has the whole count of who holds what, so that a request asks Redis nothing. It counts
// what it stores at once, adds that to a hash in shard 00 in the background, and reads what
// has changed there. Changes are numbered within an epoch; in a new epoch a node reads everything.

const (
	// An owner's records are shared at the next turn once they add up to shareBytes, or to
	// a sixteenth of the smallest max_stored. Smaller additions wait, unless manyUnshared owners have some.
	shareBytes   = 64 << 10
	manyUnshared = 10_000
	// Past maxUnshared, as while the primary of shard 00 is out, a new owner is counted only on this node.
	maxUnshared = 250_000
	// holdingsBatch bounds the owners in one script.
	holdingsBatch = 500
)

var (
	writeHoldingsScript = loadScript("write_holdings")
	readHoldingsScript  = loadScript("read_holdings")
)

// holdings keeps a node's count in step with the fleet's.
type holdings struct {
	store *Store
	count room.Count
	// leastBound is the smallest max_stored of any plan, or zero.
	leastBound atomic.Int64
	// recounted is when the last finished recount began, in Unix milliseconds. It is zero if there
	// has been no recount, and negative until this node has read it from Redis.
	recounted atomic.Int64

	// mu guards unshared, and is held while the count is changed, so that the two agree.
	mu       sync.Mutex
	unshared map[string]*addition

	// syncing is held during calls to Redis, and guards the rest.
	syncing sync.Mutex
	// unconfirmed, unless nil, is a write that failed. It is sent again as it is.
	unconfirmed *holdingsWrite
	// serial is the number of this node's last write.
	serial int64
	// epoch and last say up to which of the fleet's changes this node has read.
	epoch string
	last  int64
}

// addition is what this node has stored for an owner, and Redis has not been told of.
type addition struct {
	account string
	held    room.Holding
	bytes   int64
	// began is when the latest of the owner's requests began.
	began time.Time
}

// holdingsWrite is a call of write_holdings.lua.
type holdingsWrite struct {
	holdings room.Census
	replaces bool
	// announcesLoss has every node read everything again, if the write leaves an owner with nothing.
	announcesLoss bool
	serial        int64
}

func (h *holdings) keys() []string {
	return []string{h.store.key(0, "stored"), h.store.key(0, "stored:changes")}
}

// add counts a record, of a request that began at a time.
func (h *holdings) add(r room.Record, began time.Time) {
	now := time.Now()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count.Add(r, now)
	a := h.unshared[r.Owner]
	if a == nil {
		if len(h.unshared) >= maxUnshared {
			return
		}
		a = &addition{account: r.Account}
		h.unshared[r.Owner] = a
	}
	a.held = a.held.With(r, now)
	a.bytes += r.Bytes()
	if began.After(a.began) {
		a.began = began
	}
}

// due returns the owners whose additions are large, or all who have any.
func (h *holdings) due(all bool) (owners []string) {
	least := int64(shareBytes)
	if sixteenth := h.leastBound.Load() / 16; sixteenth > 0 {
		least = min(least, sixteenth)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for owner, a := range h.unshared {
		if all || a.bytes >= least || len(h.unshared) >= manyUnshared {
			owners = append(owners, owner)
		}
	}
	return owners
}

// take removes an owner's addition and returns it, or returns nil.
func (h *holdings) take(owner string) *addition {
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.unshared[owner]
	delete(h.unshared, owner)
	return a
}

// share sends Redis the additions that are large, or all of them.
func (h *holdings) share(ctx context.Context, all bool) error {
	h.syncing.Lock()
	defer h.syncing.Unlock()
	for owners := range slices.Chunk(h.due(all), holdingsBatch) {
		if err := h.confirm(ctx); err != nil {
			return err
		}
		added := make(room.Census)
		for _, owner := range owners {
			a := h.take(owner)
			if h.store.erasedSince(ctx, a.account, a.began) {
				h.count.Set(owner, nil)
			} else {
				added[owner] = a.held
			}
		}
		if err := h.write(ctx, holdingsWrite{holdings: added}); err != nil {
			return err
		}
	}
	return nil
}

// erasedSince reports whether an account is known to have been erased since a time.
func (s *Store) erasedSince(ctx context.Context, id string, at time.Time) bool {
	if id == "" {
		return false
	}
	account, err := s.AccountByID(ctx, id)
	return err == nil && account.Generation.Covers(at)
}

// replace sets what some owners hold, for the whole fleet.
func (h *holdings) replace(ctx context.Context, census room.Census) error {
	h.syncing.Lock()
	defer h.syncing.Unlock()
	for owner, held := range census {
		h.take(owner)
		h.count.Set(owner, held)
	}
	return h.writeAll(ctx, census, holdingsWrite{replaces: true, announcesLoss: true})
}

// sweep drops the owners that this node's count no longer keeps, and has Redis drop them too.
func (h *holdings) sweep(ctx context.Context) error {
	h.syncing.Lock()
	defer h.syncing.Unlock()
	expired, least := h.count.Sweep(time.Now())
	nothingFor := func(owners []string) room.Census {
		census := make(room.Census)
		for _, owner := range owners {
			census[owner] = nil
		}
		return census
	}
	// To add nothing deletes what has expired, and spares what another node has just added.
	if err := h.writeAll(ctx, nothingFor(expired), holdingsWrite{}); err != nil {
		return err
	}
	return h.writeAll(ctx, nothingFor(least), holdingsWrite{replaces: true})
}

// writeAll is write for any number of holdings.
func (h *holdings) writeAll(ctx context.Context, census room.Census, w holdingsWrite) error {
	for owners := range slices.Chunk(slices.Collect(maps.Keys(census)), holdingsBatch) {
		w.holdings = make(room.Census)
		for _, owner := range owners {
			w.holdings[owner] = census[owner]
		}
		if err := h.write(ctx, w); err != nil {
			return err
		}
	}
	return nil
}

func (h *holdings) write(ctx context.Context, w holdingsWrite) error {
	if err := h.confirm(ctx); err != nil {
		return err
	}
	h.serial++
	w.serial = h.serial
	h.unconfirmed = &w
	return h.confirm(ctx)
}

// confirm sends the write that Redis is not known to have, if there is one.
func (h *holdings) confirm(ctx context.Context) error {
	w, s := h.unconfirmed, h.store
	if w == nil {
		return nil
	}
	keys := append(h.keys(), s.key(0, "stored:by:"+s.id))
	c := writeHoldingsScript.call(0, keys, w.serial, time.Now().UnixMilli(), s.token(), w.announcesLoss)
	for owner, held := range w.holdings {
		digest := sha256.Sum256([]byte(owner))
		c.args = append(c.args, digest[:16], w.replaces, packHolding(owner, held))
	}
	if err := s.link.do(ctx, c); err != nil {
		return err
	}
	h.unconfirmed = nil
	return nil
}

// follow reads what has changed in the fleet's count.
func (h *holdings) follow(ctx context.Context) error {
	h.syncing.Lock()
	defer h.syncing.Unlock()
	if err := h.confirm(ctx); err != nil {
		return err
	}
	c := command(0, "hmget", h.keys()[0], "epoch", "last", "recounted")
	if err := h.store.link.do(ctx, c); err != nil {
		return err
	}
	head := c.texts()
	if len(head) != 3 {
		return c.unexpected()
	}
	epoch, last, recounted := head[0], integer(head[1]), integer(head[2])
	after := h.last
	anew := epoch != h.epoch || last < after // as after a failover
	if anew {
		after = 0
	}
	changed, err := h.read(ctx, after, last)
	if err != nil {
		return err
	}
	h.apply(changed, anew)
	h.epoch, h.last = epoch, last
	h.recounted.Store(recounted)
	return nil
}

// read returns the holdings whose changes have numbers above after, at least up to last.
func (h *holdings) read(ctx context.Context, after, last int64) (room.Census, error) {
	changed := make(room.Census)
	for after < last {
		c := readHoldingsScript.call(0, h.keys(), after, holdingsBatch)
		if err := h.store.link.do(ctx, c); err != nil {
			return nil, err
		}
		reply := c.texts()
		if len(reply) == 0 {
			break
		}
		after = integer(reply[0])
		for _, packed := range reply[1:] {
			if owner, held := unpackHolding(packed); owner != "" {
				changed[owner] = held
			}
		}
	}
	return changed, nil
}

// apply puts what was read in the count, with what this node has yet to share.
// With whole, no other owner holds anything.
func (h *holdings) apply(read room.Census, whole bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for owner, a := range h.unshared {
		if _, changed := read[owner]; changed || whole {
			read[owner] = read[owner].Plus(a.held)
		}
	}
	if whole {
		h.count.SetAll(read)
		return
	}
	for owner, held := range read {
		h.count.Set(owner, held)
	}
}

// packHolding returns an owner's name after its length, and then each part as two doubles.
func packHolding(owner string, held room.Holding) []byte {
	b := binary.BigEndian.AppendUint16(nil, uint16(len(owner)))
	b = append(b, owner...)
	for _, p := range held {
		b = packDoubles(b, p.Expires, p.Bytes)
	}
	return b
}

// unpackHolding reads what packHolding wrote. The owner is empty if that is damaged.
func unpackHolding(packed string) (owner string, held room.Holding) {
	if len(packed) < 2 {
		return "", nil
	}
	end := 2 + int(binary.BigEndian.Uint16([]byte(packed[:2])))
	if len(packed) < end {
		return "", nil
	}
	var parts room.Holding
	for numbers := unpackDoubles(packed[end:]); len(numbers) >= 2; numbers = numbers[2:] {
		parts = append(parts, room.Part{Expires: numbers[0], Bytes: numbers[1]})
	}
	return packed[2:end], room.Holding{}.Plus(parts) // which puts them in order
}
