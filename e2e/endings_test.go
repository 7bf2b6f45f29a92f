package e2e

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// leave sends a request, and hangs up once the upstream has it.
func leave(t *testing.T, c *rig.Caddy, r request) {
	t.Helper()
	ctx, hangUp := context.WithCancel(t.Context())
	r.Context = ctx
	before := len(c.Upstream.Deliveries())
	running := c.Go(r)
	c.Upstream.AwaitDeliveries(before + 1)
	hangUp()
	rig.Fails(t, (<-running).Err, "canceled")
}

func TestRetryAfterDisconnectIsReplayed(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const lease = 1500 * time.Millisecond
		c := start(t, store, "api_idempotency { lease 1500ms; wait 0s }; PROXY")
		release := c.Upstream.Hold("/slow")
		leave(t, c, keyed("/slow", "{}"))
		for left := time.Now(); time.Since(left) < 2*lease; time.Sleep(lease / 10) {
			c.Do(keyed("/slow", "{}")).WantCode(409, "idempotency_in_progress")
			rig.Equal(t, "operations whose lease has lapsed", len(unknownOperations(c)), 0)
		}
		release()
		rig.Equal(t, "replayed", retry(t, c, keyed("/slow", "{}")).Want(200).WantBody(`{"id":1}`).Replayed(), true)
		c.Upstream.WantDeliveries(1)
	})
}

func TestCallThatOutlastsItsTimeoutIsUnknown(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_idempotency { timeout 100ms }; PROXY")
		c.Upstream.Hold("/stuck")
		leave(t, c, keyed("/stuck", "{}"))
		retry(t, c, keyed("/stuck", "{}")).WantCode(409, "idempotency_outcome_unknown")
		c.Upstream.WantDeliveries(1)
	})
}

// fillIdlePool leaves the proxy with n idle connections to the upstream.
func fillIdlePool(c *rig.Caddy, n int) {
	before := len(c.Upstream.Deliveries())
	path := fmt.Sprint("/warm/", before)
	release := c.Upstream.Hold(path)
	go func() {
		c.Upstream.AwaitDeliveries(before + n)
		release()
	}()
	rig.AtOnce(n, func(int) *rig.Response { return c.Do(request{Method: "PUT", Path: path, Key: acme}) })
}

func TestDroppedConnectionIsOneDeliveryAndUnknown(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store,
			"api_idempotency { methods POST DELETE GET }; handle /drop/h2/* { reverse_proxy h2c://UPSTREAM }; PROXY")
		c.Upstream.Drop("/drop/")
		for _, r := range []request{
			keyed("/drop/body", "{}"),
			keyed("/drop/empty", ""),
			keyed("/drop/h2/body", "{}"),
			keyed("/drop/h2/empty", ""),
			{Method: "DELETE", Path: "/drop/x-header", Key: acme, Header: []string{"X-Idempotency-Key", "x"}},
			{Method: "GET", Path: "/drop/get", Key: acme, Idem: "get"},
		} {
			fillIdlePool(c, 8)
			before := len(c.Upstream.Deliveries())
			c.Do(r).Want(502)
			c.Do(r).WantCode(409, "idempotency_outcome_unknown")
			c.Upstream.WantDeliveries(before + 1)
			key := c.Upstream.Last().Header.Get("Tollgate-Idempotency-Key")
			rig.Equal(t, "the upstream has the key", key != "", true)
		}
	})
}

func TestRequestThatNeverLeftRunsOnRetry(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, `api_idempotency { release_on none }
			@down header X-Down 1
			handle /fastcgi { reverse_proxy @down UPSTREAM { transport fastcgi }; PROXY }
			handle /tls { reverse_proxy @down https://UPSTREAM; PROXY }
			handle /none { reverse_proxy @down; PROXY }
			handle /maintenance { error @down 503; PROXY }
			handle /unhandled { @up not header X-Down 1; reverse_proxy @up UPSTREAM }
			handle { PROXY }`)
		fail := func(path string, status int) {
			t.Helper()
			r := keyed(path, "{}")
			r.Header = []string{"X-Down", "1"}
			c.Do(r).Want(status)
		}
		fail("/tls", 502)
		c.Upstream.Stop()
		fail("/dial", 502)
		fail("/fastcgi", 502)
		fail("/none", 503)
		fail("/maintenance", 503)
		fail("/unhandled", 200)
		c.Upstream.Start()
		for _, path := range []string{"/tls", "/dial", "/fastcgi", "/none", "/maintenance", "/unhandled"} {
			c.Do(keyed(path, "{}")).WantFresh(200).WantBody(`"id"`)
		}
		c.Upstream.WantDeliveries(6)
	})
}

func TestDialErrorAfterADeliveryIsUnknown(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_idempotency; PROXY "+rig.FreeAddr(t)+
		" { lb_policy first; lb_retries 1; fail_duration 1m; lb_retry_match { method POST } }; "+
		"handle_errors { reverse_proxy "+rig.FreeAddr(t)+" { method GET } }")
	c.Upstream.Drop("/drop")
	c.Do(keyed("/drop", "")).Want(502)
	rig.Contains(t, c.Log(), "connection refused")
	c.Do(keyed("/drop", "")).WantCode(409, "idempotency_outcome_unknown")
}

func TestUpstreamTimeoutIsUnknown(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_idempotency; PROXY { transport http { response_header_timeout 100ms } }")
	c.Upstream.Hold("/stuck")
	c.Do(keyed("/stuck", "{}")).Want(504)
	c.Do(keyed("/stuck", "{}")).WantCode(409, "idempotency_outcome_unknown")
}

func TestBrokenResponseIsNeverReplayed(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_idempotency; PROXY")
		c.Upstream.HandleFunc("/broken", func(w http.ResponseWriter, r *http.Request) {
			if r.URL.RawQuery == "sized" {
				w.Header().Set("Content-Length", "100")
			}
			fmt.Fprint(w, "half")
			w.(http.Flusher).Flush()
			panic(http.ErrAbortHandler)
		})
		for _, path := range []string{"/broken?sized", "/broken?chunked"} {
			rig.Fails(t, c.Do(keyed(path, "{}")).Err, "EOF")
			c.Do(keyed(path, "{}")).WantCode(409, "idempotency_outcome_unknown")
		}
		c.Upstream.WantDeliveries(2)
	})
}

func TestOnUnknownReleaseRunsAgainOnce(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_idempotency { on_unknown release }; PROXY")
		c.Upstream.HandleFunc("/once", func(w http.ResponseWriter, r *http.Request) {
			if rig.DeliveryOf(r).Number == 1 {
				panic(http.ErrAbortHandler)
			}
			rig.Answer(w, r)
		})
		c.Do(keyed("/once", "{}")).Want(502)
		c.Do(keyed("/once", "[]")).WantCode(422, "idempotency_key_reused")
		for _, resp := range rig.AtOnce(10, func(int) *rig.Response { return c.Do(keyed("/once", "{}")) }) {
			resp.Want(200).WantBody(`{"id":2}`)
		}
		c.Upstream.WantDeliveries(2)
	})
}

func TestKillInFlightIsUnknownUntilTheOperatorFreesIt(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_idempotency { lease 500ms; wait 100ms }; PROXY")
		release := c.Upstream.Hold("/slow")
		charge := request{Path: "/slow?secret", Key: acme, Idem: "order 1", Body: "{}"}
		running := c.Go(charge)
		c.Upstream.AwaitDeliveries(1)
		c.Kill()
		<-running
		release()
		c.Start()

		retry(t, c, charge).WantCode(409, "idempotency_outcome_unknown")
		listed := unknownOperations(c)
		rig.Equal(t, "unknown operations", len(listed), 1)
		table := strings.Join(strings.Fields(c.Tollgate("operations", "list")), " ")
		requestID := c.Upstream.Last().Header.Get("X-Request-Id")
		rig.Contains(t, table, listed[0].ID+" acme order 1 POST /slow "+requestID+" 20")
		c.Upstream.WantDeliveries(1)

		c.Tollgate("operations", "delete", listed[0].ID)
		c.Admin("DELETE", "operations/"+listed[0].ID, "").WantCode(404, "not_found")
		second := c.Do(charge).WantFresh(200)
		c.Admin("DELETE", "operations/"+listed[0].ID, "").WantCode(409, "conflict")
		c.Do(charge).WantReplayOf(second)
		c.Upstream.WantDeliveries(2)
	})
}

func TestRequestInFlightSettlesOverAReloadOrAStop(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_idempotency; PROXY")
		release := c.Upstream.Hold("/reload")
		running := c.Go(keyed("/reload", "{}"))
		c.Upstream.AwaitDeliveries(1)
		// On Redis this opens a second store, beside the one that the request is using.
		c.Config.Store = strings.Replace(store, "timeout 10s", "timeout 11s", 1)
		rig.Must(t, c.Reload())
		duplicate := c.Go(keyed("/reload", "{}"))
		release()
		(<-duplicate).WantReplayOf((<-running).WantFresh(200))

		release = c.Upstream.Hold("/stop")
		leave(t, c, keyed("/stop", "{}"))
		go func() {
			rig.Eventually(t, "Caddy stops listening", func() bool { return !rig.Listening(c.Addr) })
			release()
		}()
		c.Stop()
		c.Start()
		rig.Equal(t, "replayed", c.Do(keyed("/stop", "{}")).Want(200).Replayed(), true)
		c.Upstream.WantDeliveries(2)
	})
}

func TestLargeResponseIsDeliveredButNotStored(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_idempotency { max_response_size 100000 }; PROXY")
		c.Upstream.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
			body := rig.DeliveryOf(r).Body
			if r.URL.Query().Has("sized") {
				w.Header().Set("Content-Length", fmt.Sprint(len(body)))
			}
			w.WriteHeader(http.StatusCreated)
			fmt.Fprint(w, body)
		})
		for _, query := range []string{"sized", "chunked"} {
			fits := keyed("/echo?fits&"+query, strings.Repeat("x", 100_000))
			over := keyed("/echo?"+query, strings.Repeat("x", 100_001))
			first := c.Do(fits).WantFresh(201).WantBody(fits.Body)
			c.Do(fits).WantReplayOf(first)
			c.Do(over).WantFresh(201).WantBody(over.Body)
			c.Do(over).WantCode(409, "idempotency_response_not_stored").WantBody("status 201")
		}
		c.Upstream.WantDeliveries(4)
	})
}

func TestErrorRouteCannotSendAKeyedRequestAgain(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_idempotency; PROXY; handle_errors { respond /drop/page sorry; PROXY }")
	c.Upstream.Drop("/drop/")
	c.Do(keyed("/drop/proxied", "")).Want(499)
	c.Do(keyed("/drop/page", "")).Want(502).WantBody("sorry")
	c.Upstream.WantDeliveries(2)
}

func TestStopWaitsForACallWhoseHTTP2ClientHasLeft(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{
		App: acmeKey, Global: "servers { protocols h1 h2 h2c }", Site: "api_auth; api_idempotency; PROXY",
	})
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	c.HTTP.Transport = &http.Transport{Protocols: protocols, DisableKeepAlives: true}
	release := c.Upstream.Hold("/slow")
	leave(t, c, keyed("/slow", "{}"))
	time.AfterFunc(2*time.Second, release)
	c.Stop()
	c.Start()
	rig.Equal(t, "replayed", c.Do(keyed("/slow", "{}")).Want(200).Replayed(), true)
}
