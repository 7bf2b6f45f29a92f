package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	chain = "api_auth; api_limit; api_billing; api_idempotency; " + proxy
	// oneCaller declares the key in oneKey, with a limit that it will not reach.
	oneCaller = "key acme k; plan default { limit 100000000 1s }"
)

var oneKey = []string{"Authorization: Bearer k"}

// withKeys returns a Caddy with n keys, each of its own account, and prints how long their import took.
func withKeys(b *testing.B, upstream string, store storeOption, n int) *rig.Caddy {
	b.Helper()
	var file strings.Builder
	file.WriteString("key,account,scopes,expires_at\n")
	for i := range n {
		fmt.Fprintf(&file, "sk_live_%d,account %d,payments,2099-01-01 00:00:00+00\n", i, i)
	}
	option, _ := store.start(b)
	c := rig.NewCaddy(b, &rig.Upstream{Addr: upstream}, rig.Config{Store: option, Site: chain})
	c.Start()
	began := time.Now()
	_, err := c.Pipe(file.String(), "tollgate", "keys", "import")
	rig.Must(b, err)
	fmt.Printf("Import of %d keys, %s: %.1f s\n", n, store.name, time.Since(began).Seconds())
	c.Stop()
	c.Env = collector
	c.Start()
	return c
}

// BenchmarkManyKeys compares a million keys, a tenth of them in use, with ten thousand.
func BenchmarkManyKeys(b *testing.B) {
	upstream := startNginx(b)
	for _, store := range stores {
		b.Run(store.name, func(b *testing.B) {
			using := func(stored, active int) load {
				header := []string{fmt.Sprintf("Authorization: Bearer sk_live_<n/%d>", active)}
				l := load{withKeys(b, upstream, store, stored).Addr, "/", "get", header}
				// Until one run has used every key, and so cached it.
				for d := *warmUp; int(l.run(b, *connections, d).Requests) < active; {
					d *= 2
				}
				return l
			}
			withKeys(b, upstream, store, 100_000).Stop()
			few := &contender{name: "10,000 keys, " + store.name, load: using(10_000, 10_000)}
			many := using(1_000_000, 100_000)
			compare(b, &contender{name: "1,000,000 keys, " + store.name, load: many, baseline: few})
		})
	}
}

// withRecords returns a Caddy whose embedded store has n finished operations, and prints what they cost it.
func withRecords(b *testing.B, upstream string, n int) *rig.Caddy {
	b.Helper()
	dir := b.TempDir()
	store, err := embedded.Open(dir, new(outbox.Router), zap.NewNop())
	rig.Must(b, err)
	operation := idempotency.Operation{
		Account: "acme", Key: strings.Repeat("k", 36),
		Method: "POST", Path: "/v1/charges", RequestID: strings.Repeat("r", 36),
	}
	request := operation.Encode()
	response := (&idempotency.Response{Status: 200, Body: make([]byte, 500)}).Encode()
	var batch []*backup.Operation
	for i, expires := 0, time.Now().Add(time.Hour); i < n; i++ {
		batch = append(batch, &backup.Operation{
			ID: idempotency.NewID("acme", fmt.Sprint(i)), Token: make([]byte, len(idempotency.Token{})),
			Request: request, Response: response,
			ExpiresAt: expires.Add(time.Duration(i) * time.Millisecond),
		})
		if len(batch) == 5000 || i == n-1 {
			rig.Must(b, store.RestoreOperations(b.Context(), batch))
			batch = nil
		}
	}
	rig.Must(b, store.Close())

	began := time.Now()
	c := startCaddy(b, upstream, rig.Config{Store: "store embedded " + dir, App: oneCaller, Site: chain})
	c.Do(rig.Request{Key: "k", Idem: "first"}).Want(200)
	fmt.Printf("With %d records: serving %.2f s after the start, heap %.1f MB, file %.0f MB\n",
		n, time.Since(began).Seconds(), float64(c.LiveHeap())/1e6, fileMB(b, dir))
	return c
}

func fileMB(b *testing.B, dir string) float64 {
	b.Helper()
	info, err := os.Stat(filepath.Join(dir, embedded.FileName))
	rig.Must(b, err)
	return float64(info.Size()) / 1e6
}

// BenchmarkManyRecords compares new keyed requests on top of a million records, and of a tenth of that.
func BenchmarkManyRecords(b *testing.B) {
	upstream := startNginx(b)
	withRecords(b, upstream, 0).Stop()
	few := &contender{name: "100,000 records", load: load{withRecords(b, upstream, 100_000).Addr, "/", "post", oneKey}}
	many := load{withRecords(b, upstream, 1_000_000).Addr, "/", "post", oneKey}
	compare(b, &contender{name: "1,000,000 records", load: many, baseline: few})
}

// BenchmarkSteadyLoad sends new keyed requests for ten times their TTL, and prints what could grow.
func BenchmarkSteadyLoad(b *testing.B) {
	const ttl = 5 * time.Second
	upstream, dir, redis := startNginx(b), b.TempDir(), rig.StartRedis(b)
	for _, store := range []struct {
		option string
		size   func() string
	}{
		{"store embedded " + dir, func() string { return fmt.Sprintf("file %.1fM", fileMB(b, dir)) }},
		{redis.Store(), func() string {
			return regexp.MustCompile(`used_memory_human:\S+`).FindString(redis.Info("memory"))
		}},
	} {
		c := startCaddy(b, upstream, rig.Config{
			Store: store.option,
			App:   oneCaller,
			Site:  "api_auth; api_limit; api_idempotency { ttl " + ttl.String() + " }; " + proxy,
		})
		for i := range 5 {
			f := load{c.Addr, "/", "post", oneKey}.run(b, *connections, 2*ttl)
			size := store.size()
			metrics := rig.NewClient(b, "http://"+c.AdminAddr).Do(rig.Request{Path: "/metrics"}).Body
			fmt.Printf("After %2d TTLs: %.0f requests/s, p99 %.0f ms, slowest %.0f ms, heap %.1f MB, %s, %s\n",
				2*(i+1), f.rate(), f.P99/1000, f.Max/1000,
				float64(c.LiveHeap())/1e6, regexp.MustCompile(`goroutines \d+`).FindString(metrics), size)
		}
		c.Stop()
	}
}

// BenchmarkManyConnections fails on any error at 1,000 connections, each of its own caller.
func BenchmarkManyConnections(b *testing.B) {
	const callers = 1000
	upstream, key := startNginx(b), []string{fmt.Sprintf("Authorization: Bearer %s<n/%d>", keyStart, callers)}
	for _, store := range stores {
		option, redis := store.start(b)
		if redis != nil {
			option = "store redis " + redis.URL() // with the default timeout, where the rig gives a long one
		}
		c := startChain(b, upstream, option, callers)
		for _, l := range []load{
			{c.Addr, "/", "get", key}, {c.Addr, "/metered", "get", key},
			{c.Addr, "/", "post", key}, {c.Addr, "/metered", "post", key},
		} {
			f := l.run(b, callers, 5**duration)
			fmt.Printf("1,000 connections, %s %s, %s: %.0f requests/s, p99 %.0f ms, no errors\n",
				l.kind, l.path, store.name, f.rate(), f.P99/1000)
		}
		c.Stop()
	}
}
