package bench

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// BenchmarkEvents measures how soon an idle node delivers an event, and whether its
// relay keeps up with metered requests at full speed.
func BenchmarkEvents(b *testing.B) {
	upstream := startNginx(b)
	for _, store := range stores {
		var delivered atomic.Int64
		sink := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			delivered.Add(int64(bytes.Count(body, []byte(`"specversion"`))))
		}))
		option, _ := store.start(b)
		c := startCaddy(b, upstream, rig.Config{
			Store: option, Site: "api_auth; api_meter; " + proxy,
			App: "key acme k; plan default { postpaid }; " +
				"events webhook " + sink.URL + " { secret whsec_MDEyMzQ1Njc4OWFiY2RlZg== }",
		})
		awaitDelivered := func(n int64) time.Duration {
			began := time.Now()
			for delivered.Load() < n && time.Since(began) < time.Minute {
				time.Sleep(100 * time.Microsecond)
			}
			return time.Since(began)
		}
		var delays []time.Duration
		for i := range int64(21) {
			time.Sleep(130 * time.Millisecond)
			began := time.Now()
			c.Do(rig.Request{Key: "k"}).Want(200)
			awaitDelivered(i + 1)
			delays = append(delays, time.Since(began))
		}
		median, _, most := spread(delays, func(d time.Duration) float64 { return d.Seconds() * 1000 })

		served := load{c.Addr, "/", "get", []string{"Authorization: Bearer k"}}.run(b, *connections, 3**duration)
		behind := awaitDelivered(int64(served.Requests) + int64(len(delays)))
		fmt.Printf("Events, %s: idle, delivered %.1f ms after the request began (at most %.1f); "+
			"at %.0f requests/s, the last %s after the load\n",
			store.name, median, most, served.rate(), behind.Round(time.Millisecond))
		c.Stop()
		sink.Close()
	}
}
