package redis

import (
	"crypto/rand"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func init() { LogClientTo(zap.NewNop()) }

func optionsFor(url string) Options {
	return Options{URL: url, Mode: Standalone, Prefix: "tollgate", Timeout: 10 * time.Second}
}

func open(t *testing.T, opts Options) *Store {
	t.Helper()
	s, err := Open(opts, new(outbox.Router), zaptest.NewLogger(t))
	testrig.Must(t, err)
	return s
}

func TestConformance(t *testing.T) {
	testrig.EachRedis(t, func(t *testing.T, deployment testrig.Deployment) {
		storetest.Run(t, func(t *testing.T) storetest.Open {
			opts := optionsFor(deployment.URL)
			opts.Mode, opts.Prefix = deployment.Mode, rand.Text()
			return func(router *outbox.Router) store.Store {
				return must(Open(opts, router, zaptest.NewLogger(t)))
			}
		})
	})
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	server.Do("set", "tollgate:{00}:format", "2")
	_, err := Open(optionsFor(server.URL()), new(outbox.Router), zaptest.NewLogger(t))
	testrig.Fails(t, err, `prefix "tollgate"`, `format version "2"`, "reads version 1")
}

func TestBadURLIsNotQuoted(t *testing.T) {
	t.Parallel()
	for _, url := range []string{
		"redis://user:hunter2@host:port", "redis://:hunter2%zz@host", "redis://user:12/hunter2@host",
		"redis://:a@b/hunter2@host",
		"http://:hunter2@host", "redis://:hunter2@host?bogus=1", "redis://:12?hunter2@host", "hunter2:x@host",
	} {
		err := optionsFor(url).Validate()
		testrig.Fails(t, err, "Redis URL")
		testrig.Lacks(t, err.Error(), "hunter2")
	}
}

func TestIdleCallerIsSmallAndForgotten(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	spend := func(l limit.Limit, requests int) string {
		counter := limit.NewCounter("default", limit.Subject{Value: strings.Repeat("long", 100)})
		for range requests {
			_, err := s.Spend(t.Context(), limit.Spend{Counter: counter, Limits: []limit.Limit{l}, Cost: 1})
			testrig.Must(t, err)
		}
		return s.windowKey(counter, l)
	}

	largeWindow := spend(limit.Limit{Requests: 10_000_000, Window: 24 * time.Hour}, 500)
	bytes, err := server.Do("memory", "usage", largeWindow).Int()
	testrig.Must(t, err)
	t.Logf("an idle caller takes %d bytes", bytes)
	if bytes > 300 {
		t.Error("want at most 300")
	}
	key := spend(limit.Limit{Requests: 5, Window: 100 * time.Millisecond}, 1)
	testrig.Eventually(t, "the window is forgotten", func() bool { return server.Do("exists", key).Val() == int64(0) })
}

func TestWarmKeyReadsNothing(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	k := auth.Key{Account: "acme", Type: auth.Secret, Environment: auth.Live}
	secret := k.Mint(time.Now())
	testrig.Must(t, s.CreateKey(t.Context(), k))
	// The first check of the versions after a change may drop the key once.
	testrig.Eventually(t, "1000 requests read no record", func() bool {
		server.Do("config", "resetstat")
		for range 1000 {
			_, err := auth.Keyring{}.Authenticate(t.Context(), s, secret, time.Now())
			testrig.Must(t, err)
		}
		return !strings.Contains(server.Do("info", "commandstats").String(), "cmdstat_hget")
	})
}

func TestExpiredSessionsLeaveNothing(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	nodes := []*Store{open(t, optionsFor(server.URL())), open(t, optionsFor(server.URL()))}
	for i := range 600 {
		session := auth.StoredSession{Person: auth.Person{Account: "acme"}, ExpiresAt: time.Now().Add(time.Hour)}
		session.Mint()
		testrig.Must(t, nodes[0].CreateSession(ctx, session))
		if i%10 == 0 {
			testrig.Must(t, nodes[0].DeleteSession(ctx, auth.SessionID(session.Hash)))
		}
	}
	var expiring sync.WaitGroup
	for _, node := range nodes {
		defer node.Close()
		expiring.Go(func() { node.DeleteExpired(ctx, time.Now().Add(2*time.Hour)) })
	}
	expiring.Wait()
	testrig.Equal(t, "keys of sessions", len(server.Client.Keys(ctx, "*sessions*").Val()), 0)
	testrig.Equal(t, "keys of expiries", len(server.Client.Keys(ctx, "*expiries*").Val()), 0)
}
