// Package bench compares Tollgate's chain with a bare reverse_proxy. Run it with `make bench`.
package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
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
	rounds   = flag.Int("rounds", 7, "how many times each case is run")
	duration = flag.Duration("duration", 2*time.Second, "how long each run lasts, in whole seconds")
	warmUp   = flag.Duration("warm-up", 5*time.Second,
		"how long each case runs before the rounds: until its heap has grown to its limit")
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
	// start returns the store option of a new, empty store, and its Redis if it has one.
	start func(*testing.B) (string, *rig.Redis)
}

var stores = []storeOption{
	{"embedded", func(*testing.B) (string, *rig.Redis) { return rig.Embedded, nil }},
	{"Redis", func(b *testing.B) (string, *rig.Redis) {
		redis := rig.StartRedis(b)
		return redis.Store(), redis
	}},
}

// proxy keeps an idle connection for each of wrk's, where Caddy's default keeps 32.
const (
	keepalive = "transport http { keepalive_idle_conns_per_host 2048 }"
	proxy     = "PROXY { " + keepalive + " }"
)

const onlyHeaders = `header {
	X-Request-Id 00000000-0000-4000-8000-000000000000
	X-Ratelimit-Limit 100000000; X-Ratelimit-Remaining 99999999; X-Ratelimit-Reset 1800000000
	}
	request_header -Authorization
	request_header X-Request-Id 00000000-0000-4000-8000-000000000000
	request_header Tollgate-Account acme
	request_header Tollgate-Key-Id key_00000000000000000000
	request_header Tollgate-Type secret
	request_header Tollgate-Environment live
	request_header Tollgate-Scopes "all"; request_header Tollgate-Plan default; `

// keyStart and a number make a key as long as one that Tollgate mints.
const keyStart = "sk_live_000000000000000000000000000000000000000000000"

// BenchmarkChain prints two tables. One caller flatters a store, since its requests share a record.
func BenchmarkChain(b *testing.B) {
	for _, callers := range []int{1000, 1} {
		b.Run(fmt.Sprint("callers=", callers), func(b *testing.B) { compareChain(b, callers) })
	}
}

func compareChain(b *testing.B, callers int) {
	b.Helper()
	upstream := startNginx(b)
	key := []string{fmt.Sprintf("Authorization: Bearer %s<n/%d>", keyStart, callers)}
	stock := func(site string) string { return startCaddy(b, upstream, rig.Config{Site: site + proxy}).Addr }
	bare := stock("")
	bareGet := &contender{name: "GET, bare", load: load{bare, "/", "get", key}}
	barePost := &contender{name: "POST, bare", load: load{bare, "/", "post", key}}

	var contenders []*contender
	add := func(name string, l load, redis *rig.Redis) {
		c := &contender{name: name, load: l, baseline: barePost, redis: redis}
		contenders = append(contenders, c)
		if l.kind == "get" {
			c.baseline = bareGet
		}
	}
	if callers > 1 {
		// What the chain's headers alone cost Caddy, the upstream and wrk.
		add("GET, only the same headers", load{stock(onlyHeaders), "/", "get", key}, nil)
		asking := stock("forward_auth " + upstream + " { uri /auth; " + keepalive + " }; ")
		add("GET, forward_auth", load{asking, "/", "get", key}, nil)
	}
	if *peerCaddy != "" {
		add("GET, peer", load{startPeer(b, upstream), "/", "get", key}, nil)
	}
	for _, store := range stores {
		option, redis := store.start(b)
		c := startChain(b, upstream, option, callers)
		add("GET, "+store.name, load{c.Addr, "/", "get", key}, redis)
		add("Metered GET, "+store.name, load{c.Addr, "/metered", "get", key}, redis)
		add("POST with a new key, "+store.name, load{c.Addr, "/", "post", key}, redis)
		add("Keyed and metered POST, "+store.name, load{c.Addr, "/metered", "post", key}, redis)
		if callers == 1 {
			var session struct{ Token string }
			c.Admin("POST", "sessions", `{"account": "account-0", "subject": "user-7"}`).Want(201).Decode(&session)
			byJWT := []string{"Authorization: Bearer " + mintJWT(b)}
			add("GET by JWT, "+store.name, load{c.Addr, "/", "get", byJWT}, redis)
			add("GET by session, "+store.name, load{c.Addr, "/", "get", []string{"Cookie: s=" + session.Token}}, redis)
			add("Replay, "+store.name, load{c.Addr, "/", "replay", key}, redis)
		}
	}
	compare(b, contenders...)
}

// startChain returns a Caddy with the whole chain, and callers who each have a key and an account.
func startChain(b *testing.B, upstream, store string, callers int) *rig.Caddy {
	b.Helper()
	c := startCaddy(b, upstream, rig.Config{
		Store: store, App: "plan default { quota 1000000000000 month; limit 100000000 1m }",
		Site: "api_auth { jwt { secret " + jwtSecret + " }; session { cookie s } }; " +
			"api_limit; api_billing; api_idempotency; api_meter /metered; " + proxy,
	})
	var file strings.Builder
	file.WriteString("key,account\n")
	for i := range callers {
		fmt.Fprintf(&file, "%s%d,account-%d\n", keyStart, i, i)
	}
	_, err := c.Pipe(file.String(), "tollgate", "keys", "import")
	rig.Must(b, err)
	return c
}

const jwtSecret = "0123456789abcdef0123456789abcdef"

func mintJWT(b *testing.B) string {
	b.Helper()
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(jwtSecret)}, nil)
	rig.Must(b, err)
	claims := jwt.Claims{Subject: "user-7", Expiry: jwt.NewNumericDate(time.Now().Add(24 * time.Hour))}
	token, err := jwt.Signed(signer).Claims(claims).Serialize()
	rig.Must(b, err)
	return token
}

func startPeer(b *testing.B, upstream string) (addr string) {
	b.Helper()
	addr, dir, admin := rig.FreeAddr(b), b.TempDir(), rig.FreeAddr(b)
	peer := rig.NewProcess(b, "peer", func() *exec.Cmd {
		cmd := exec.Command(*peerCaddy, "run", "--adapter", "caddyfile", "--config", *peerConfig)
		cmd.Env = slices.Concat(os.Environ(), collector,
			[]string{
				"PORT=" + rig.Port(addr), "UPSTREAM=" + upstream, "CADDY_ADMIN=" + admin,
				"XDG_DATA_HOME=" + dir, "XDG_CONFIG_HOME=" + dir,
			})
		return cmd
	})
	rig.Must(b, peer.Run(listening(addr)))
	return addr
}
