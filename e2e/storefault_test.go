package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// checkCommitFailure breaks the store between the upstream's answer and the commit,
// for longer than the lease, and then mends it.
func checkCommitFailure(t *testing.T, store string, breakStore, mendStore func(*rig.Caddy)) {
	t.Helper()
	c := start(t, store, "api_idempotency { lease 200ms; on_unknown release; wait 100ms }; PROXY")
	broken := make(chan struct{})
	large := strings.Repeat("x", 200_000)
	c.Upstream.HandleFunc("/{shape}", func(w http.ResponseWriter, r *http.Request) {
		<-broken
		w.Header().Set("X-Charge", "1")
		switch r.PathValue("shape") {
		case "empty":
			w.WriteHeader(http.StatusNoContent)
		case "small":
			fmt.Fprint(w, "charged")
		case "large":
			w.Header().Set("Content-Length", fmt.Sprint(len(large)))
			fallthrough
		default:
			fmt.Fprint(w, large)
		}
	})
	bodies := map[string]string{"/empty": "", "/small": "charged", "/large": large, "/chunked": large}
	running := make(map[string]<-chan *rig.Response)
	for path := range bodies {
		running[path] = c.Go(keyed(path, "{}"))
	}
	c.Upstream.AwaitDeliveries(len(bodies))
	breakStore(c)
	close(broken)

	for path, body := range bodies {
		resp := <-running[path]
		if body == large {
			rig.Fails(t, resp.Err, "EOF")
		} else {
			resp.WantCode(503, "store_unavailable").WantHeader("X-Charge").WantBody("was carried out")
		}
	}
	for began := time.Now(); time.Since(began) < 600*time.Millisecond; {
		if resp := c.Do(keyed("/small", "{}")); resp.Header.Get("Retry-After") == "" {
			t.Fatalf("while the store is broken, a retry got %s", resp)
		}
	}
	c.Do(keyed("/new", "{}")).WantCode(503, "store_unavailable")

	mendStore(c)
	for path, body := range bodies {
		if resp := retry(t, c, keyed(path, "{}")); !resp.Replayed() || resp.Body != body {
			t.Errorf("%s: the retry got %s", path, resp)
		}
	}
	c.Upstream.WantDeliveries(len(bodies))
	retry(t, c, keyed("/new", "{}")).WantFresh(200)
}

func TestRedisFailsBeforeTheCommit(t *testing.T) {
	t.Parallel()
	relay := rig.StartRelay(t, rig.StartRedis(t).Addr)
	checkCommitFailure(t, rig.RedisStore("redis://"+relay.Addr, ""),
		func(*rig.Caddy) { relay.Down() }, func(*rig.Caddy) { relay.Resume() })
}

func TestFullStoreRefusesBeforeTheUpstreamUntilExpiryMakesRoom(t *testing.T) {
	t.Parallel()
	for name, store := range map[string]func(*testing.T) string{
		"max_size":  func(*testing.T) string { return "store embedded { max_size 2MiB }" },
		"maxmemory": func(t *testing.T) string { return rig.StartRedis(t, "--maxmemory", "4mb").Store() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := start(t, store(t), "api_idempotency /big/* { ttl 6s }; api_idempotency; PROXY")
			c.Upstream.HandleFunc("/big/", func(w http.ResponseWriter, _ *http.Request) {
				fmt.Fprint(w, strings.Repeat("x", 400_000))
			})
			key := c.CreateKey(`{"account": "acme"}`)
			release := c.Upstream.Hold("/slow")
			kept, running := c.Do(keyed("/kept", "")).Want(200), c.Go(keyed("/slow", ""))
			c.Upstream.AwaitDeliveries(2)

			stored := 0
			for ; stored < 30; stored++ {
				if resp := c.Do(keyed(fmt.Sprint("/big/", stored), "")); resp.Status != 200 {
					resp.WantCode(429, overItsShare)
					break
				}
			}
			rig.Equal(t, "the store filled", stored > 1 && stored < 30, true)
			c.Upstream.WantDeliveries(2 + stored)

			c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
			rig.Equal(t, "refusals that left work behind", health(c).Unsettled, 0)
			c.Do(keyed("/kept", "")).WantReplayOf(kept)
			release()
			settled := (<-running).WantFresh(200)
			c.Do(keyed("/slow", "")).WantReplayOf(settled)
			retry(t, c, keyed("/later", "")).WantFresh(200)
		})
	}
}

func TestOnStoreErrorOfIdempotency(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{
		Store: "store redis redis://" + rig.FreeAddr(t),
		Site:  "api_idempotency /allow { on_store_error allow }; api_idempotency /deny; PROXY",
	})
	c.Do(keyed("/deny", "{}")).WantCode(503, "store_unavailable")
	c.Do(keyed("/allow", "{}")).WantFresh(200)
	c.Do(keyed("/allow", "{}")).WantFresh(200)
	c.Upstream.WantDeliveries(2)
	rig.Equal(t, "body", c.Upstream.Last().Body, "{}")
}
