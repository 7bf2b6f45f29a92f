package redis

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

const (
	checkEvery       = 2 * time.Second
	pingEvery        = 2 * time.Second
	resubscribePause = 250 * time.Millisecond
)

// watcher tells this node's caches what other nodes have changed.
//
// Each change gives its shard a new version, and is announced with the old
// version, the new one and its stripe. Announcements are quick, but can be lost.
// So the versions are also read at intervals, and a shard whose version is not
// the one that the announcements led to is dropped from the caches whole.
type watcher struct {
	store  *Store
	epochs *catalog.Epochs
	wake   chan struct{}

	mu       sync.Mutex
	versions [shard.Count]string
}

func newWatcher(s *Store, epochs *catalog.Epochs) *watcher {
	return &watcher{store: s, epochs: epochs, wake: make(chan struct{}, 1)}
}

func (s *Store) changesChannel() string { return s.opts.Prefix + ":changes" }

func (w *watcher) checkSoon() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// poll checks the versions until ctx ends.
func (w *watcher) poll(ctx context.Context) {
	for {
		select {
		case <-time.After(checkEvery):
		case <-w.wake:
		case <-ctx.Done():
			return
		}
		w.check(ctx)
	}
}

func (w *watcher) check(ctx context.Context) {
	w.mu.Lock()
	before := w.versions
	w.mu.Unlock()

	start := time.Now()
	calls := make([]*call, shard.Count)
	for i := range calls {
		calls[i] = command(shard.Shard(i), "get", w.store.key(shard.Shard(i), "version"))
	}
	if w.store.link.do(ctx, calls...) != nil {
		return
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	for i, c := range calls {
		// If an announcement came meanwhile, it was at least as new as this reply.
		if w.versions[i] == before[i] && w.versions[i] != c.text() {
			w.epochs.InvalidateShard(c.shard)
			w.versions[i] = c.text()
		}
		w.epochs.Checked(c.shard, start)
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
	for pinged := false; ; {
		msg, err := sub.ReceiveTimeout(ctx, pingEvery)
		if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() && !pinged {
			pinged, err = true, sub.Ping(ctx)
		} else {
			pinged = false
		}
		if err != nil {
			return
		}
		switch msg := msg.(type) {
		case *goredis.Subscription:
			w.checkSoon() // for what was announced while we were not listening
		case *goredis.Message:
			if msg.Channel == w.store.eventsChannel() {
				w.store.eventsAnnounced(msg.Payload)
			} else {
				w.announced(msg.Payload)
			}
		}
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
	// Our own changes have left the caches already.
	if !strings.HasPrefix(version, w.store.id) {
		w.epochs.Invalidate(stripe)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if known := &w.versions[stripe.Shard()]; *known == old {
		*known = version
	}
}
