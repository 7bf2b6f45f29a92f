package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/stripe/stripe-go/v85"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// startLikeStripe starts a gateway in front of an upstream that makes payment intents.
func startLikeStripe(t *testing.T, store, site string) *rig.Caddy {
	t.Helper()
	c := rig.StartCaddy(t, rig.Config{Store: store, App: acmeKey + "errors stripe", Site: site})
	c.Upstream.HandleFunc("POST /v1/payment_intents", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"id": "pi_%d", "object": "payment_intent", "amount": %s}`,
			rig.DeliveryOf(r).Number, r.FormValue("amount"))
	})
	return c
}

func stripeAt(addr string, retries int64) *stripe.Backends {
	return stripe.NewBackendsWithConfig(&stripe.BackendConfig{
		URL: new("http://" + addr), MaxNetworkRetries: &retries, EnableTelemetry: new(false),
		HTTPClient:    &http.Client{Transport: &http.Transport{DisableKeepAlives: true}},
		LeveledLogger: &stripe.LeveledLogger{Level: stripe.LevelNull},
	})
}

func TestStripeSDKChargesOnceThroughALostResponse(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startLikeStripe(t, store, "api_auth; api_idempotency { required }; PROXY")
		relay := rig.StartRelay(t, c.Addr)
		relay.LoseReplyTo("POST ")
		client := stripe.NewClient(acme, stripe.WithBackends(stripeAt(relay.Addr, 2)))
		intent, err := client.V1PaymentIntents.Create(t.Context(),
			&stripe.PaymentIntentCreateParams{Amount: new(int64(1999)), Currency: new("eur")})
		rig.Must(t, err)
		rig.Equal(t, "lost responses", relay.Lost(), 1)
		rig.Equal(t, "the intent", fmt.Sprint(intent.ID, " ", intent.Amount), "pi_1 1999")
		rig.Equal(t, "replayed", intent.LastResponse.Header.Get("Idempotent-Replayed"), "true")
		c.Upstream.WantDeliveries(1)
	})
}

func TestCurlChargesOnceThroughALostResponse(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startLikeStripe(t, store, "api_auth; api_idempotency; PROXY")
		relay := rig.StartRelay(t, c.Addr)
		relay.LoseReplyTo("POST ")
		out, err := exec.Command("curl", "-sSi", "--noproxy", "*",
			"--retry", "2", "--retry-all-errors", "-d", "amount=1999",
			"-H", "Authorization: Bearer "+acme, "-H", "Idempotency-Key: order-1",
			relay.Addr+"/v1/payment_intents").Output()
		rig.Must(t, err)
		rig.Equal(t, "lost responses", relay.Lost(), 1)
		rig.Contains(t, string(out), "Idempotent-Replayed: true", `"pi_1"`)
		c.Upstream.WantDeliveries(1)
	})
}

func TestStripeSDKParsesEachRefusal(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := startLikeStripe(t, server.Store(), `uri strip_prefix /v1
		api_auth { jwt { secret 0123456789abcdef0123456789abcdef } }
		api_limit /limited 1 1h; api_billing
		api_guard /blocked { block_ip 127.0.0.1 }; api_guard /guarded { ip_failures 1 }; api_meter /metered
		api_idempotency { required; methods POST GET; wait 0s; max_request_size 100; max_response_size 100 }; PROXY`)
	c.Upstream.Drop("/drop")
	c.Upstream.HandleFunc("/large", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, strings.Repeat(" ", 101))
	})
	release := c.Upstream.Hold("/slow")
	defer release()

	keyOf := func(account, key string) string {
		id := fmt.Sprint("account", len(account), len(key))
		c.Admin("PUT", "accounts/"+id, account).Want(200)
		return c.CreateKey(`{"account": "` + id + `"` + key + `}`).Secret
	}
	revoked := c.CreateKey(`{"account": "acme"}`)
	c.Admin("DELETE", "keys/"+revoked.ID, "").Want(200)
	call := func(key, path, idem, body string) error {
		params := &stripe.RawParams{Params: stripe.Params{Context: t.Context(), IdempotencyKey: &idem}}
		method := http.MethodPost
		if idem == "" {
			method, params.IdempotencyKey = http.MethodGet, nil // the SDK gives any other a key
		}
		_, err := stripeAt(c.Addr, 0).API.(stripe.RawRequestBackend).RawRequest(method, "/v1"+path, key, body, params)
		return err
	}
	go func() { _ = call(acme, "/slow", "running", "") }()
	c.Upstream.AwaitDeliveries(1)
	for _, path := range []string{"/drop", "/large", "/limited", "/paid"} {
		_ = call(acme, path, path, "")
	}

	check := func(err error, status int, kind stripe.ErrorType, code string) {
		t.Helper()
		e, ok := errors.AsType[*stripe.Error](err)
		if !ok || e.HTTPStatusCode != status || e.Type != kind || string(e.Code) != code ||
			e.Msg == "" || e.RequestID == "" {
			t.Errorf("want %d %s %s, got %v", status, kind, code, err)
		}
	}
	const invalid, idempotency = stripe.ErrorTypeInvalidRequest, stripe.ErrorTypeIdempotency
	check(call(acme, "/a/../b", "k", ""), 400, invalid, "path_invalid")
	check(call(acme, "/a", "", ""), 400, idempotency, "idempotency_key_missing")
	check(call(acme, "/a", "é", ""), 400, idempotency, "idempotency_key_invalid")
	check(call("", "/a", "k", ""), 401, invalid, "credentials_missing")
	check(call("sk_live_unknown", "/a", "k", ""), 401, invalid, "api_key_invalid")
	check(call(revoked.Secret, "/a", "k", ""), 401, invalid, "api_key_revoked")
	check(call(keyOf("{}", `, "expires_at": "2020-01-01T00:00:00Z"`), "/a", "k", ""), 401, invalid, "api_key_expired")
	check(call(keyOf(`{"active": false}`, ""), "/a", "k", ""), 401, invalid, "account_inactive")
	check(call(keyOf(`{"suspended": true}`, ""), "/a", "k", ""), 402, invalid, "payment_required")
	check(call(keyOf("{}", `, "type": "publishable"`), "/a", "k", ""), 403, invalid, "forbidden")
	check(call(acme, "/slow", "running", ""), 409, idempotency, "idempotency_in_progress")
	check(call(acme, "/drop", "/drop", ""), 409, idempotency, "idempotency_outcome_unknown")
	check(call(acme, "/large", "/large", ""), 409, idempotency, "idempotency_response_not_stored")
	check(call(acme, "/a", "k", strings.Repeat("x", 101)), 413, invalid, "request_too_large")
	check(call(acme, "/paid", "/paid", "amount=1"), 422, idempotency, "idempotency_key_reused")
	check(call(acme, "/limited", "k", ""), 429, invalid, "rate_limit_exceeded")
	check(call("e30.e30.e30", "/a", "k", ""), 401, invalid, "token_invalid")
	check(call(acme, "/metered", "k", ""), 402, invalid, "insufficient_credits")
	check(call(acme, "/blocked", "k", ""), 403, invalid, "blocked")
	_ = call("junk", "/guarded", "k", "")
	check(call("junk", "/guarded", "k", ""), 429, invalid, "temporarily_blocked")
	server.Kill()
	check(call(acme, "/a", "k", ""), 503, stripe.ErrorTypeAPI, "store_unavailable")
}
