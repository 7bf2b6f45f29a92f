package redis

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// useImportedKey returns a function that reports whether the key works. An import changes no version.
func useImportedKey(t *testing.T, s *Store) (works func() bool) {
	t.Helper()
	k := &auth.Key{Account: "acme", Type: auth.Secret, Environment: auth.Live}
	secret := k.Mint(time.Now())
	testrig.Must(t, s.AddKeys(t.Context(), []*auth.Key{k}, func(int) {}))
	works = func() bool {
		_, err := auth.Keyring{}.Authenticate(t.Context(), s, secret, time.Now())
		return err == nil
	}
	testrig.Equal(t, "the key works", works(), true)
	return works
}

// openSettled returns a store that has no more reason to doubt its caches, and keeps them for long.
func openSettled(t *testing.T, opts Options) *Store {
	t.Helper()
	s := open(t, opts)
	t.Cleanup(func() { testrig.Must(t, s.Close()) })
	s.SetStaleAuth(time.Hour)
	testrig.Eventually(t, "it has subscribed", s.BlocksChanged)
	return s
}

func TestFlushIsToldOfAndEndsAKeyThatWasJustImported(t *testing.T) {
	testrig.EachRedis(t, func(t *testing.T, d testrig.Deployment) {
		opts := optionsFor(d.URL)
		opts.Mode = d.Mode
		s := openSettled(t, opts)
		warnings := func() string { return strings.Join(s.Health(t.Context()).Warnings, "\n") }
		testrig.Lacks(t, warnings(), "lost its data")
		works := useImportedKey(t, s)
		for _, server := range d.Servers {
			if strings.Contains(server.Info("replication"), "role:master") {
				server.Do("flushall")
			}
		}
		testrig.Eventually(t, "the key is refused", func() bool { return !works() })
		testrig.Contains(t, warnings(), "lost its data")
	})
}

func TestFlushedKeyDoesNotServeInAnOutage(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := openSettled(t, optionsFor(server.URL()))
	works := useImportedKey(t, s)
	server.Do("flushall")
	must(s.countIncidents(t.Context()))
	server.Kill()
	testrig.Equal(t, "the key works", works(), false)
}

func TestEvictionEndsAKeyThatWasJustImported(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t, "--maxmemory-policy", "volatile-random")
	s := openSettled(t, optionsFor(server.URL()))
	works := useImportedKey(t, s)
	for _, table := range server.Client.Keys(ctx, "*}:[ak]*").Val() {
		server.Do("expire", table, 3600) // so that these are evicted, and the marker is not
	}
	server.Do("config", "set", "maxmemory", 1)
	testrig.Eventually(t, "they are evicted", func() bool {
		return len(server.Client.Keys(ctx, "*}:[ak]*").Val()) == 0
	})
	server.Do("config", "set", "maxmemory", 0)
	testrig.Eventually(t, "the key is refused", func() bool { return !works() })
}

func TestBlockDoesNotOutliveAFlushThatANewBlockFollows(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := openSettled(t, optionsFor(server.URL()))
	list := &abuse.List{Store: s}
	lost, kept := abuse.Target{Kind: abuse.Agent, Value: "lost"}, abuse.Target{Kind: abuse.Agent, Value: "kept"}
	testrig.Must(t, list.Put(ctx, []abuse.Block{{Target: lost}}))
	server.Do("flushall")
	testrig.Must(t, list.Put(ctx, []abuse.Block{{Target: kept}}))
	testrig.Eventually(t, "the lost block has gone", func() bool {
		testrig.Must(t, list.Sync(ctx))
		return list.BlockedFor(lost, time.Now()) <= 0
	})
	testrig.Equal(t, "the new block holds", list.BlockedFor(kept, time.Now()) > 0, true)
}

func TestExportFailsAfterARestartThatInfoCannotTellOf(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t,
		"--appendonly", "yes", "--appendfsync", "always", "--rename-command", "info", "")
	s := openSettled(t, optionsFor(server.URL()))
	useImportedKey(t, s)
	testrig.Must(t, s.Export(longwork.Context(t.Context()), func(backup.Item) error { return nil }))

	killed, exported := make(chan struct{}), make(chan error)
	kill := sync.OnceFunc(func() {
		server.Kill()
		close(killed)
	})
	go func() {
		exported <- s.Export(longwork.Context(t.Context()), func(backup.Item) error {
			kill()
			return nil
		})
	}()
	<-killed
	testrig.Eventually(t, "the outage is noticed", func() bool { return s.Health(t.Context()).Err != nil })
	server.Start()
	testrig.Fails(t, <-exported, "keys may have been missed")
}
