package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"strconv"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func redirect(c *rig.Caddy, pattern, location string, status int) {
	c.Upstream.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", location)
		w.WriteHeader(status)
	})
}

func keyedAt(key, path, body string) request {
	return request{Path: path, Key: acme, Idem: key, Body: body}
}

func TestRedirectedRequestRunsOnceAtItsLocation(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_idempotency; api_meter; PROXY")
		grant(c, 10)
		for i, hop := range []struct {
			from, location, to string
			status             int
		}{
			{"/charges", "/charges/", "/charges/", 307},
			{"/v1/refunds", "../v2/refunds?a=1#top", "/v2/refunds?a=1", 308},
			{"/payouts", "http://" + c.Addr + "/payouts/new", "/payouts/new", 307},
		} {
			redirect(c, hop.from, hop.location, hop.status)
			moved := c.Do(keyedAt(hop.from, hop.from, "{}")).WantFresh(hop.status)
			c.Do(keyedAt(hop.from, "/elsewhere", "{}")).WantCode(422, "idempotency_key_reused")
			c.Do(keyedAt(hop.from, hop.to, "[]")).WantCode(422, "idempotency_key_reused")

			tally := rig.Tally(rig.AtOnce(5, func(int) *rig.Response { return c.Do(keyedAt(hop.from, hop.to, "{}")) }))
			rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:5]")
			c.Do(keyedAt(hop.from, hop.from, "{}")).WantReplayOf(moved).WantHeader("Location", hop.location)
			c.Do(keyedAt(hop.from, "/elsewhere", "{}")).WantCode(422, "idempotency_key_reused")
			c.Upstream.WantDeliveries(2 * (i + 1))
		}
		wantBooks(t, c, 3, 7)
	})
}

func TestCurlFollowsARedirectWithItsKey(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_idempotency; PROXY")
	redirect(c, "/charges", "/charges/", 307)
	for range 2 {
		out, err := exec.Command("curl", "-fsSL", "-d", "a=1",
			"-H", "Authorization: Bearer "+acme, "-H", "Idempotency-Key: 1", "http://"+c.Addr+"/charges").Output()
		rig.Must(t, err)
		rig.Equal(t, "the answer", string(out), `{"id":2}`)
	}
	c.Upstream.WantDeliveries(2)
}

func TestRedirectsAreFollowedOnlySoFar(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_idempotency; PROXY")
	c.Upstream.HandleFunc("/hop/{n}", func(w http.ResponseWriter, r *http.Request) {
		n, _ := strconv.Atoi(r.PathValue("n"))
		http.Redirect(w, r, fmt.Sprint(n+1), http.StatusTemporaryRedirect)
	})
	for range 2 {
		for n := range 11 {
			c.Do(keyedAt("k", fmt.Sprint("/hop/", n), "")).Want(307)
		}
		c.Do(keyedAt("k", "/hop/11", "")).WantCode(422, "idempotency_key_reused")
	}
	c.Upstream.WantDeliveries(11)
}

func TestOnlyTheUpstreamsOwnRedirectLetsARequestRunElsewhere(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded,
		"api_idempotency; PROXY { @done status 200; handle_response @done { redir * /next 307 } }")
	redirect(c, "/seen", "/next", 303)
	for path, status := range map[string]int{"/done": 307, "/seen": 303} {
		c.Do(keyedAt(path, path, "")).Want(status)
		c.Do(keyedAt(path, "/next", "")).WantCode(422, "idempotency_key_reused")
	}
	c.Upstream.WantDeliveries(2)
}

func TestRedirectOutlastsTheRequestThatFollowedIt(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const ttl = 4 * time.Second
		c := start(t, store, "api_idempotency { ttl 4s }; PROXY")
		redirect(c, "/old", "/new", 308)
		c.Do(keyedAt("k", "/old", "")).Want(308)
		moved := time.Now()
		time.Sleep(ttl / 2)
		first := c.Do(keyedAt("k", "/new", "")).WantFresh(200)
		time.Sleep(time.Until(moved.Add(ttl + ttl/20)))
		c.Do(keyedAt("k", "/new", "")).WantReplayOf(first)
	})
}
