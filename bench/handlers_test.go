package bench

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// serverWith loads a config into this process, and returns its HTTP server.
func serverWith(b *testing.B, config rig.Config) http.Handler {
	b.Helper()
	c := &rig.Caddy{Upstream: new(rig.Upstream), Config: config, Addr: rig.FreeAddr(b), AdminAddr: "off"}
	c.Config.Global = "log { output discard }; storage file_system " + b.TempDir()
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(c.Caddyfile()), nil)
	rig.Must(b, err)
	rig.Must(b, caddy.Load(adapted, true))
	b.Cleanup(func() { rig.Must(b, caddy.Stop()) })
	app, err := caddy.ActiveContext().App("http")
	rig.Must(b, err)
	return app.(*caddyhttp.App).Servers["srv0"]
}

// BenchmarkHandlers takes one request at a time through Caddy and the chain, with no
// socket and no proxy. "bare" is the part of each figure that is Caddy's and the test's.
func BenchmarkHandlers(b *testing.B) {
	const site = "api_auth { jwt { secret " + jwtSecret + " } }; " +
		"api_limit 100000000 1s; api_billing; api_idempotency; api_meter /metered; "
	serial := 0
	run := func(
		b *testing.B, server http.Handler, name, method, path, credential string, status int, key func() string,
	) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				r, w := httptest.NewRequest(method, path, strings.NewReader(`{"amount": 1999}`)), httptest.NewRecorder()
				r.Header = http.Header{
					"Authorization": {credential}, "Content-Type": {"application/json"}, "Idempotency-Key": {key()},
				}
				server.ServeHTTP(w, r)
				if w.Code != status {
					b.Fatalf("status %d: %s", w.Code, w.Body)
				}
			}
		})
	}
	same, next := func() string { return "same" }, func() string { serial++; return strconv.Itoa(serial) }
	b.Run("bare", func(b *testing.B) {
		bare := serverWith(b, rig.Config{Store: "store embedded " + b.TempDir(), Site: "respond ok"})
		run(b, bare, "GET", "GET", "/", "Bearer k", 200, same)
	})
	stores := map[string]string{"embedded": "store embedded " + b.TempDir(), "Redis": rig.StartRedis(b).Store()}
	for name, option := range stores {
		b.Run(name, func(b *testing.B) {
			server := serverWith(b, rig.Config{
				Store: option, App: "key acme k; plan default { postpaid }", Site: site + "respond ok",
			})
			run(b, server, "GET", "GET", "/", "Bearer k", 200, same)
			run(b, server, "JWT", "GET", "/", "Bearer "+mintJWT(b), 200, same)
			run(b, server, "metered", "GET", "/metered", "Bearer k", 200, same)
			run(b, server, "new key", "POST", "/", "Bearer k", 200, next)
			run(b, server, "keyed and metered", "POST", "/metered", "Bearer k", 200, next)
			run(b, server, "replay", "POST", "/", "Bearer k", 200, same)
			run(b, server, "unknown key", "GET", "/", "Bearer junk", 401, same)
		})
	}
}
