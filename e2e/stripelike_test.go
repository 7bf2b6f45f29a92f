package e2e

import (
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestStripeLikeExampleAnswersAsStripeDoes(t *testing.T) {
	t.Parallel()
	_, site, _ := strings.Cut(string(readFile(t, "../examples/stripe-like.Caddyfile")), "api.example.com {")
	site = strings.NewReplacer("app:8080", "UPSTREAM").Replace(strings.TrimSuffix(site, "}\n"))
	c := rig.StartCaddy(t, rig.Config{App: acmeKey + "errors stripe", Site: site})
	c.Upstream.Drop("/drop")
	for _, tc := range []struct {
		request
		status      int
		kind, retry string
	}{
		{keyed("/a", "1"), 200, "", ""},
		{keyed("/a", "1"), 200, "", ""},
		{keyed("/a", "2"), 400, "idempotency_error", "false"},
		{keyed("/drop", ""), 502, "api_error", ""},
		{request{Method: "DELETE", Path: "/drop", Key: acme}, 502, "api_error", "false"},
	} {
		var body struct{ Error struct{ Type string } }
		resp := c.Do(tc.request).Want(tc.status)
		resp.WantHeader("Request-Id", resp.Header.Get("X-Request-Id")).Decode(&body)
		advice := resp.Header.Get("Stripe-Should-Retry")
		rig.Equal(t, "type and advice", body.Error.Type+" "+advice, tc.kind+" "+tc.retry)
	}
}

func TestRequestThatRanWithoutAKeyIsNotInvitedBack(t *testing.T) {
	t.Parallel()
	redis := rig.StartRedis(t)
	c := startMetered(t, redis.Store(), postpaid+"errors stripe", meteredSite)
	release := c.Upstream.Hold("/slow")
	answer := c.Go(request{Method: "DELETE", Path: "/slow", Key: acme})
	c.Upstream.AwaitDeliveries(1)
	redis.Do("config", "set", "min-replicas-to-write", 1)
	release()
	(<-answer).Want(503).WantBody("carried out").
		WantHeader("Retry-After").WantHeader("Stripe-Should-Retry", "false").WantHeader("X-Should-Retry", "false")
	c.Do(request{Key: acme}).Want(503).WantHeader("Stripe-Should-Retry", "true")
	redis.Do("config", "set", "min-replicas-to-write", 0)
}
