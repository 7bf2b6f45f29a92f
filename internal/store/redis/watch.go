package redis

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

const (
	checkEvery = 2 * time.Second
	pingEvery  = 2 * time.Second
	// The tables are counted at every third check.
	countEvery       = 3
	resubscribePause = 250 * time.Millisecond
)

// watcher tells this node's caches what other nodes have changed.
//
// Each change gives its shard a new version, and is announced with the old
// version, the new one and its stripe. Announcements are quick, but can be lost.
// So the versions are also read at intervals, and a shard whose version is not
// the one that the announcements led to is dropped from the caches whole.
//
// Redis can also lose what a cache holds with no change of version: by a restart, a
// failover, a flush or eviction. So all is read again after a connection has broken, when
// a primary's marker is new, when a primary has evicted keys, and when the number of tables changes.
type watcher struct {
	store  *Store
	epochs *catalog.Epochs
	wake   chan struct{}

	// blocksChanged is set when the blocks may have changed.
	blocksChanged atomic.Bool
	// mayNotListen is set while Redis forbids the subscription.
	mayNotListen atomic.Bool

	mu       sync.Mutex
	versions [shard.Count]string
	// latestBlock, tables and evicted are as the last checks found them.
	latestBlock string
	tables      [len(catalog.Cached)]int64
	evicted     int64
}

func newWatcher(s *Store, epochs *catalog.Epochs) *watcher {
	return &watcher{store: s, epochs: epochs, wake: make(chan struct{}, 1)}
}

func (s *Store) changesChannel() string { return s.opts.Prefix + ":changes" }

func (w *watcher) checkSoon() { wake(w.wake) }

// revalidate has the caches read everything again, since Redis may have lost some of it.
func (w *watcher) revalidate() {
	for _, group := range catalog.Cached {
		w.store.Revalidate(group)
	}
	w.blocksChanged.Store(true)
	w.checkSoon()
}

// forget drops what the caches hold, since Redis is known to have lost its data. None of it may serve in an outage.
func (w *watcher) forget() {
	for _, sh := range allShards {
		w.epochs.InvalidateShard(sh)
	}
	w.revalidate()
}

// poll checks the store until ctx ends.
func (w *watcher) poll(ctx context.Context) {
	for n := 0; ; n++ {
		select {
		case <-time.After(checkEvery):
		case <-w.wake:
		case <-ctx.Done():
			return
		}
		w.check(ctx)
		if n%countEvery == 0 {
			w.countTables(ctx)
			w.countEvictions(ctx)
		}
	}
}

func (w *watcher) check(ctx context.Context) {
	w.mu.Lock()
	before := w.versions
	w.mu.Unlock()

	start := time.Now()
	latest := command(blocksShard, "get", w.store.key(blocksShard, "blocks:latest"))
	answered, _ := w.store.across(ctx, "mget", allShards, "version") // the rest stay unchecked
	blocksErr := w.store.link.do(ctx, latest)

	w.mu.Lock()
	defer w.mu.Unlock()
	for _, c := range answered {
		for i, version := range c.texts() {
			// If an announcement came meanwhile, it was at least as new as this reply.
			sh := c.shard + shard.Shard(i)
			if w.versions[sh] == before[sh] && w.versions[sh] != version {
				w.epochs.InvalidateShard(sh)
				w.versions[sh] = version
			}
			w.epochs.Checked(sh, start)
		}
	}
	if blocksErr == nil && latest.text() != w.latestBlock {
		w.latestBlock = latest.text()
		w.blocksChanged.Store(true)
	}
}

func (w *watcher) countTables(ctx context.Context) {
	for i, group := range catalog.Cached {
		var names []string
		for _, table := range group {
			names = append(names, string(table))
		}
		n, err := w.store.countKeys(ctx, allShards, names...)
		if err != nil {
			return
		}
		// Also if there are more tables, which can hide a table that has gone. A new session changes no
		// version, so sessions could have come and gone since the last count.
		if n != w.tables[i] || (n == 0 && group[0] == catalog.Sessions) {
			w.store.Revalidate(group)
		}
		w.tables[i] = n
	}
}

// countEvictions notices a table that has come and gone between two counts.
func (w *watcher) countEvictions(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, w.store.opts.connectTimeout())
	defer cancel()
	var evicted int64
	for srv := range w.store.link.primaries() {
		if srv.breaker.check() != nil {
			return
		}
		// Not through a queue, which would log that INFO is forbidden.
		evicted += integer(srv.client.Load().InfoMap(ctx, "stats").Item("Stats", "evicted_keys"))
	}
	if evicted != w.evicted {
		w.evicted = evicted
		w.revalidate()
	}
}

// listen follows the announcements until ctx ends.
func (w *watcher) listen(ctx context.Context) {
	for {
		sub := w.store.link.subscribe(ctx, w.store.changesChannel(), w.store.eventsChannel())
		stop := context.AfterFunc(ctx, func() { _ = sub.Close() })
		w.receive(ctx, sub)
		stop()
		_ = sub.Close() // it is broken already
		select {
		case <-time.After(resubscribePause):
		case <-ctx.Done():
			return
		}
	}
}

// receive returns when the subscription breaks, or its server falls silent.
func (w *watcher) receive(ctx context.Context, sub *goredis.PubSub) {
	pinged := false
	for {
		msg, err := sub.ReceiveTimeout(ctx, pingEvery)
		// After one silence the server is pinged. A second silence in a row ends the subscription.
		if isTimeout(err) && !pinged {
			pinged = true
			err = sub.Ping(ctx)
		} else {
			pinged = false
		}
		if isForbidden(err) && !w.mayNotListen.Swap(true) {
			w.store.link.permissions.allowedAt.Clear()
		}
		if err != nil {
			return
		}
		switch msg := msg.(type) {
		case *goredis.Subscription:
			w.mayNotListen.Store(false)
			w.revalidate() // also for what was announced while we were not listening
		case *goredis.Message:
			w.takeMessage(msg)
		}
	}
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}

func (w *watcher) takeMessage(msg *goredis.Message) {
	switch {
	case msg.Channel == w.store.eventsChannel():
		w.store.eventsAnnounced(msg.Payload)
	case msg.Payload == blocksAnnouncement:
		w.blocksChanged.Store(true)
	default:
		w.announced(msg.Payload)
	}
}

// announced takes in "<stripe> <new version> <old version>", as swap.lua sends it.
func (w *watcher) announced(payload string) {
	number, versions, _ := strings.Cut(payload, " ")
	version, old, _ := strings.Cut(versions, " ")
	n, err := strconv.ParseUint(number, 10, 16)
	if err != nil {
		return
	}
	stripe := shard.Stripe(n)
	// Even if the change is ours: a change that timed out can land after the caches have been filled again.
	w.epochs.Invalidate(stripe)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.versions[stripe.Shard()] == old {
		w.versions[stripe.Shard()] = version
	}
}
