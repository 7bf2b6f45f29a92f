// Package bench compares Tollgate's chain with a bare reverse_proxy. Run it with `make bench`.
package bench

import (
	"flag"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	_ "github.com/caddy-tollgate/tollgate"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var (
	rounds      = flag.Int("rounds", 7, "how many times each case is run")
	duration    = flag.Duration("duration", 2*time.Second, "how long each run lasts, in whole seconds")
	warmUp      = flag.Duration("warm-up", 5*time.Second, "how long each case runs before the rounds: until its heap has grown to its limit")
	connections = flag.Int("connections", 64, "how many connections wrk keeps busy")
	only        = flag.String("only", "", "run only the cases whose names match this regular expression")
	peerCaddy   = flag.String("peer-caddy", "", "another Caddy binary to run in the same rounds")
	peerConfig  = flag.String("peer-config", "", "its Caddyfile, which serves {$PORT} and proxies to {$UPSTREAM}")
)

// collector gives every Caddy the same number of collections for the same garbage.
// By default, one with a larger live heap would collect less often, and look faster.
var collector = []string{"GOGC=off", "GOMEMLIMIT=512MiB"}

func TestMain(m *testing.M) { rig.Main(m, caddycmd.Main) }

func startCaddy(b *testing.B, upstream string, config rig.Config) *rig.Caddy {
	b.Helper()
	c := rig.NewCaddy(b, &rig.Upstream{Addr: upstream}, config)
	c.Env = collector
	c.Start()
	return c
}

type storeOption struct {
	name string
	// start returns the store option of a new, empty store.
	start func(*testing.B) string
}

var stores = []storeOption{
	{"embedded", func(*testing.B) string { return rig.Embedded }},
	{"Redis", func(b *testing.B) string { return rig.StartRedis(b).Store() }},
}

// proxy keeps an idle connection for each of wrk's, where Caddy's default keeps 32.
const proxy = "PROXY { transport http { keepalive_idle_conns_per_host 2048 } }"

const onlyHeaders = `header { X-Request-Id 00000000-0000-4000-8000-000000000000; X-Ratelimit-Limit 100000000; X-Ratelimit-Remaining 99999999; X-Ratelimit-Reset 1800000000 }
	request_header -Authorization; request_header X-Request-Id 00000000-0000-4000-8000-000000000000; request_header Tollgate-Account acme
	request_header Tollgate-Key-Id key_00000000000000000000; request_header Tollgate-Type secret; request_header Tollgate-Environment live
	request_header Tollgate-Scopes "all"; request_header Tollgate-Plan default; `

func BenchmarkChain(b *testing.B) {
	upstream := startNginx(b)
	bare := startCaddy(b, upstream, rig.Config{Site: proxy}).Addr
	sameSize := []string{"Authorization: Bearer sk_live_000000000000000000000000000000000000000000000000"}
	bareGet := &contender{name: "GET, bare", load: load{bare, "/", "get", sameSize}}
	barePost := &contender{name: "POST, bare", load: load{bare, "/", "post", sameSize}}
	// What the chain's headers alone cost Caddy, the upstream and wrk.
	headers := startCaddy(b, upstream, rig.Config{Site: onlyHeaders + proxy}).Addr
	contenders := []*contender{{name: "GET, only the same headers", load: load{headers, "/", "get", sameSize}, baseline: bareGet}}

	for _, store := range stores {
		c := startCaddy(b, upstream, rig.Config{
			Store: store.start(b), App: "plan default { quota 1000000000000 month; limit 100000000 1m }",
			Site: "api_auth { jwt { secret " + jwtSecret + " }; session { cookie s } }; api_limit; api_billing; api_idempotency; api_meter /metered; " + proxy,
		})
		key := []string{"Authorization: Bearer " + c.CreateKey(`{"account": "acme", "limits": [{"requests": 100000000, "window": "1m"}]}`).Secret}
		var session struct{ Token string }
		c.Admin("POST", "sessions", `{"account": "acme", "subject": "user-7"}`).Want(201).Decode(&session)
		contenders = append(contenders,
			&contender{name: "GET, " + store.name, load: load{c.Addr, "/", "get", key}, baseline: bareGet},
			&contender{name: "POST with a new key, " + store.name, load: load{c.Addr, "/", "post", key}, baseline: barePost},
			&contender{name: "GET by JWT, " + store.name, load: load{c.Addr, "/", "get", []string{"Authorization: Bearer " + mintJWT(b)}}, baseline: bareGet},
			&contender{name: "GET by session, " + store.name, load: load{c.Addr, "/", "get", []string{"Cookie: s=" + session.Token}}, baseline: bareGet},
			&contender{name: "Metered GET, " + store.name, load: load{c.Addr, "/metered", "get", key}, baseline: bareGet},
			&contender{name: "Replay, " + store.name, load: load{c.Addr, "/", "replay", key}, baseline: barePost},
		)
	}
	if *peerCaddy != "" {
		contenders = append(contenders, &contender{name: "GET, peer", load: load{startPeer(b, upstream), "/", "get", sameSize}, baseline: bareGet})
	}
	compare(b, contenders...)
}

const jwtSecret = "0123456789abcdef0123456789abcdef"

func mintJWT(b *testing.B) string {
	b.Helper()
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(jwtSecret)}, nil)
	rig.Must(b, err)
	token, err := jwt.Signed(signer).Claims(jwt.Claims{Subject: "user-7", Expiry: jwt.NewNumericDate(time.Now().Add(24 * time.Hour))}).Serialize()
	rig.Must(b, err)
	return token
}

func startPeer(b *testing.B, upstream string) (addr string) {
	b.Helper()
	addr, dir, admin := rig.FreeAddr(b), b.TempDir(), rig.FreeAddr(b)
	peer := rig.NewProcess(b, "peer", func() *exec.Cmd {
		cmd := exec.Command(*peerCaddy, "run", "--adapter", "caddyfile", "--config", *peerConfig)
		cmd.Env = slices.Concat(os.Environ(), collector,
			[]string{"PORT=" + rig.Port(addr), "UPSTREAM=" + upstream, "CADDY_ADMIN=" + admin, "XDG_DATA_HOME=" + dir, "XDG_CONFIG_HOME=" + dir})
		return cmd
	})
	rig.Must(b, peer.Run(listening(addr)))
	return addr
}
