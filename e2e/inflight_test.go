package e2e

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestInFlightIsExactOverAFleet(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		a := rig.StartCaddy(t, rig.Config{
			Store: store, App: acmeKey + "plan default { in_flight 5; limit 9 1h }",
			Site: "api_auth; api_limit { in_flight 3 }; PROXY",
		})
		nodes := []*rig.Caddy{a, a}
		if store != rig.Embedded {
			nodes[1] = rig.NewCaddy(t, a.Upstream, a.Config)
			nodes[1].Start()
		}
		release, other := a.Upstream.Hold("/slow"), a.CreateKey(`{"account": "acme"}`).Secret
		answers := make(chan *rig.Response, 40)
		for _, round := range []struct {
			key            string
			passes, atMost int
		}{{acme, 3, 3}, {other, 2, 5}} {
			for i := range 20 {
				go func() { answers <- nodes[i%2].Do(request{Path: "/slow", Key: round.key}) }()
			}
			for range 20 - round.passes {
				(<-answers).WantCode(429, "concurrency_limit_exceeded").WantHeader("Retry-After", "1")
			}
			a.Upstream.AwaitDeliveries(round.atMost)
		}
		release()
		for range 5 {
			(<-answers).Want(200)
		}
		a.Do(request{Key: acme}).Want(200).WantHeader("X-Ratelimit-Remaining", "3") // so a refusal has spent nothing
	})
}

func TestSlotIsFreedHoweverTheRequestEnds(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, `api_limit { in_flight 1; lease 1h }; api_limit /limited 1 1h
			api_meter /unpaid; error /error 500; abort /abort; PROXY`)
		c.Upstream.Drop("/drop")
		c.Upstream.Hold("/left")
		c.Upstream.HandleFunc("/large", func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(make([]byte, 256<<10)))
		})
		endings := []string{"/drop", "/limited", "/limited", "/unpaid", "/error", "/abort"}
		for _, path := range slices.Concat(endings, slices.Repeat([]string{"/large"}, 50)) {
			rig.Lacks(t, c.Do(request{Path: path, Key: acme}).Body, "concurrency_limit_exceeded")
		}
		ctx, leave := context.WithCancel(t.Context())
		delivered := len(c.Upstream.Deliveries())
		c.Go(request{Path: "/left", Key: acme, Context: ctx})
		c.Upstream.AwaitDeliveries(delivered + 1)
		rig.Must(t, c.Reload())
		c.Do(request{Key: acme}).Want(429)
		leave()
		rig.Eventually(t, "the slot is free", func() bool { return c.Do(request{Key: acme}).Status == 200 })
	})
}

func TestSlotOutlastsItsLeaseOnlyWhileItsNodeLives(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	a := start(t, rig.RedisStore(server.URL(), "timeout 2s"),
		"api_limit { by global; in_flight 1; lease 1500ms }; PROXY")
	b := rig.NewCaddy(t, a.Upstream, a.Config)
	b.Start()
	a.Upstream.Hold("/slow")
	a.Go(request{Path: "/slow", Key: acme})
	a.Upstream.AwaitDeliveries(1)
	time.Sleep(2 * time.Second)
	b.Do(request{Key: acme}).WantCode(429, "concurrency_limit_exceeded")
	a.Kill()
	rig.Eventually(t, "the slot is free", func() bool { return b.Do(request{Key: acme}).Status == 200 })
	b.Do(request{Key: acme}).Want(200).WantHeader("X-Ratelimit-Limit")

	server.Kill()
	b.Go(request{Path: "/slow", Key: acme})
	a.Upstream.AwaitDeliveries(4)
	b.Do(request{Key: acme}).WantCode(429, "concurrency_limit_exceeded")
}
