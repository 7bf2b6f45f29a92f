package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	// A server that is out is probed at each tick, and one that is not at every eighth.
	tick         = 250 * time.Millisecond
	healthyTicks = 8
)

var (
	probeScript = loadScript("probe")

	errFormatUnchecked = errors.New("the server that holds the format version has not answered")
)

func isFormatError(err error) bool { return errors.As(err, new(*store.FormatError)) }

// connect makes the first contact. It fails only for what waiting cannot mend.
func (l *link) connect() error {
	client := l.dial()
	l.client.Store(&client)
	l.moved, l.byAddr = make(chan struct{}, 1), make(map[string]*server)

	// A Cluster's shards have this server, with no client, until its primaries are known.
	single, _ := client.(*goredis.Client)
	first := newServer(single, l.opts, l.steps, l.log)
	for sh := range l.routes {
		l.routes[sh].Store(first)
	}
	_, err := l.check(context.Background(), true)
	if isAuthError(err) || isFormatError(err) {
		return err
	}
	return nil
}

// maintain follows the primaries, and probes them, until ctx ends.
func (l *link) maintain(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n, failures := 1, 0; ; n++ {
		select {
		case <-ticker.C:
		case <-l.moved:
			l.forgetPrimaries(ctx)
			time.Sleep(redirectPause)
		case <-ctx.Done():
			return
		}
		recovered, err := l.check(ctx, n%healthyTicks == 0)
		// A new client needs more than one probe if a Sentinel is silent.
		if err != nil && ctx.Err() == nil {
			failures++
			if failures%3 == 0 || isReadOnly(err) || l.opts.Mode == Cluster {
				l.forgetPrimaries(ctx)
			}
		}
		if recovered {
			l.recovered(ctx)
		}
	}
}

// check brings the routes up to date, and probes the servers that are out, or all.
func (l *link) check(ctx context.Context, all bool) (recovered bool, err error) {
	recovered, err = l.route(ctx)
	if first := l.routes[0].Load(); err != nil && first.client.Load() == nil {
		first.breaker.open(l.describe(err))
		return false, l.describe(err)
	}
	results := l.probeAll(ctx, func(srv *server) bool { return all || srv.breaker.check() != nil })
	if ctx.Err() != nil {
		return false, ctx.Err()
	}
	if cause, probed := results[l.routes[0].Load()]; probed {
		l.formatChecked = cause == nil || l.formatChecked && !isFormatError(cause)
	}
	for srv, cause := range results {
		switch {
		case cause == nil && l.formatChecked:
			recovered = srv.breaker.close() || recovered
		case cause == nil:
			srv.breaker.open(errFormatUnchecked)
		case !l.formatChecked:
			srv.breaker.open(cause)
		default:
			srv.breaker.observe([]*call{{err: cause}})
		}
		if cause != nil {
			srv.breaker.explain(cause)
			err = cause
		}
	}
	return recovered, err
}

// probeAll probes the chosen servers, at once.
func (l *link) probeAll(ctx context.Context, chosen func(*server) bool) map[*server]error {
	results := make(map[*server]error)
	var mu sync.Mutex
	var wg sync.WaitGroup
	for srv, sh := range l.primaries() {
		if chosen(srv) {
			wg.Go(func() {
				err := l.probe(ctx, srv, sh)
				mu.Lock()
				defer mu.Unlock()
				results[srv] = err
			})
		}
	}
	wg.Wait()
	return results
}

// probe checks that a server takes writes for a shard, and that the format is ours.
func (l *link) probe(ctx context.Context, srv *server, sh shard.Shard) error {
	err := l.probeWithin(ctx, srv, sh, l.opts.connectTimeout())
	if err == nil && srv.breaker.check() != nil {
		// An outage is not over while the server is too slow for requests.
		err = l.probeWithin(ctx, srv, sh, l.opts.Timeout)
	}
	return err
}

func (l *link) probeWithin(ctx context.Context, srv *server, sh shard.Shard, timeout time.Duration) error {
	client := srv.client.Load()
	if client == nil {
		return srv.breaker.check()
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c, asked := l.probeCall(sh), time.Now()
	pipeline{client: client}.execute(ctx, []*call{c})
	if c.err != nil {
		return l.describe(c.err)
	}
	return l.takeProbe(c, asked)
}

func (l *link) probeCall(sh shard.Shard) *call {
	keys := []string{l.spaces[sh] + "scratch", l.spaces[sh] + "marker"}
	if sh == 0 {
		keys = append(keys, l.spaces[0]+"format", l.spaces[0]+"probe")
	}
	// A Cluster can lose the primary with the format, and keep its other ledgers.
	if sh == 0 && l.opts.Mode != Cluster {
		keys = append(keys, l.spaces[0]+"ledgers:checked")
	}
	return probeScript.call(sh, keys, rand.Text(), formatVersion)
}

// takeProbe takes in a reply of probe.lua.
func (l *link) takeProbe(c *call, asked time.Time) error {
	reply := c.texts()
	if len(reply) != 3 {
		return c.unexpected()
	}
	marker, format, micros := reply[0], reply[1], reply[2]
	if format != strconv.Itoa(formatVersion) {
		name := fmt.Sprintf("the Redis prefix %q", l.opts.Prefix)
		return &store.FormatError{Store: name, Found: format, Known: formatVersion}
	}
	l.continuity.sawMarker(c.shard, marker)
	if micros == "" {
		l.permissions.allowedAt.Clear()
	} else {
		l.continuity.sawClock(c.shard, clockReading{time.UnixMicro(integer(micros)), asked, time.Now()})
	}
	return nil
}

// describe says, of an error in connecting, what the operator should change.
func (l *link) describe(err error) error {
	switch {
	case err == nil:
		return nil
	case l.opts.tlsAdvice(err) != "":
		return fmt.Errorf("%s: %w", l.opts.tlsAdvice(err), err)
	case isForbidden(err) || isForbiddenInScript(err):
		return fmt.Errorf("the Redis user lacks a permission that Tollgate needs: %w", err)
	case isAuthError(err) && l.opts.Mode == Sentinel:
		return fmt.Errorf("a user or password was refused; "+
			"the one before the URL's @ is Sentinel's, and ?password= is the data servers': %w", err)
	case isAuthError(err):
		return fmt.Errorf("the user or password in the Redis URL was refused: %w", err)
	case isRedirect(err) && l.opts.Mode != Cluster:
		return fmt.Errorf("this is a Redis Cluster, so the store needs mode cluster: %w", err)
	default:
		return err
	}
}

// forgetPrimaries makes the client look for them anew.
func (l *link) forgetPrimaries(ctx context.Context) {
	old := *l.client.Load()
	if cluster, ok := old.(*goredis.ClusterClient); ok {
		cluster.ReloadState(ctx)
		return
	}
	// Open connections may lead to a primary that has been demoted. New ones ask
	// Sentinel, DNS or a proxy again.
	if srv := l.routes[0].Load(); srv.breaker.check() != nil {
		client := l.dial()
		l.client.Store(&client)
		srv.client.Store(client.(*goredis.Client))
		_ = old.Close() // its calls have failed already
	}
}

// route gives each shard of a Cluster to its primary. It reports whether one has been
// replaced, which can end an outage.
func (l *link) route(ctx context.Context) (recovered bool, err error) {
	cluster, ok := (*l.client.Load()).(*goredis.ClusterClient)
	if !ok {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*l.opts.connectTimeout())
	defer cancel()
	var clients [shard.Count]*goredis.Client
	for sh := range clients {
		clients[sh], err = cluster.MasterForKey(ctx, l.spaces[sh])
		if err != nil {
			return false, err
		}
	}

	before := l.primaries()
	for sh, client := range clients {
		l.routes[sh].Store(l.serverFor(client))
	}
	after := l.primaries()
	for srv := range before {
		if _, kept := after[srv]; !kept {
			srv.breaker.close()
			recovered = true
			maps.DeleteFunc(l.byAddr, func(_ string, other *server) bool { return other == srv })
			// Calls that are on their way to its queue still get an answer.
			time.AfterFunc(l.opts.Timeout, func() { close(srv.stop) })
		}
	}
	return recovered, nil
}

func (l *link) serverFor(client *goredis.Client) *server {
	addr := client.Options().Addr
	srv := l.byAddr[addr]
	if srv == nil {
		srv = newServer(client, l.opts, l.steps, l.log.With(zap.String("server", addr)))
		if !l.formatChecked {
			srv.breaker.outage.Store(&outage{cause: errFormatUnchecked})
		}
		l.byAddr[addr] = srv
	}
	srv.client.Store(client)
	return srv
}
