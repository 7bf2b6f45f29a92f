package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// startFleet starts nodes with one config and one upstream.
func startFleet(t *testing.T, nodes int, config rig.Config) []*rig.Caddy {
	t.Helper()
	upstream := rig.StartUpstream(t)
	config.App = acmeKey + config.App
	var fleet []*rig.Caddy
	for range nodes {
		node := rig.NewCaddy(t, upstream, config)
		node.Start()
		fleet = append(fleet, node)
	}
	return fleet
}

func health(c *rig.Caddy) (h ops.Health) {
	c.Admin("GET", "health", "").Decode(&h)
	return h
}

// awaitSettled waits until a node is healthy, and has committed the end of every request.
func awaitSettled(t *testing.T, c *rig.Caddy) {
	t.Helper()
	rig.Eventually(t, "all is settled", func() bool {
		h := health(c)
		return h.Status == "ok" && h.Unsettled == 0
	})
}

func awaitHealthy(t *testing.T, c *rig.Caddy) {
	t.Helper()
	rig.Eventually(t, "the store is healthy", func() bool { return health(c).Status == "ok" })
}

func TestFleetSharesLimitsKeysAndOperations(t *testing.T) {
	rig.EachRedis(t, func(t *testing.T, redis rig.Deployment) {
		fleet := startFleet(t, 3, rig.Config{
			Store: redis.Store(""), Site: "api_auth; api_limit /limited 100 1h; api_idempotency { wait 1m }; PROXY",
		})
		upstream := fleet[0].Upstream
		key := fleet[0].CreateKey(`{"account": "initech"}`)

		tally := rig.Tally(rig.AtOnce(600, func(i int) *rig.Response {
			return fleet[i%3].Do(request{Path: "/limited", Key: key.Secret})
		}))
		rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:100 429:500]")
		upstream.WantDeliveries(100)

		release := upstream.Hold("/slow")
		first := fleet[0].Go(keyed("/slow", "{}"))
		upstream.AwaitDeliveries(101)
		time.AfterFunc(300*time.Millisecond, release)
		duplicates := rig.AtOnce(30, func(i int) *rig.Response { return fleet[i%3].Do(keyed("/slow", "{}")) })
		answer := (<-first).WantFresh(200)
		for _, resp := range duplicates {
			resp.WantReplayOf(answer)
		}
		upstream.WantDeliveries(101)

		fleet[1].Admin("DELETE", "keys/"+key.ID, "").Want(200)
		fleet[1].Do(request{Key: key.Secret}).Want(401)
		for _, node := range fleet {
			rig.Eventually(t, "the key is refused", func() bool {
				return node.Do(request{Key: key.Secret}).Status == 401
			})
			h := health(node)
			rig.Equal(t, "health", h.Status+" "+h.Store, "ok redis "+redis.Mode)
			warns := strings.Contains(fmt.Sprint(h.Warnings), "set wait_replicas")
			rig.Equal(t, "warns of a failover", warns, redis.Sentinel != nil)
			rig.Lacks(t, node.Log(), "Redis is")
		}
	})
}

// Each way is tested with the other cut off, so that neither test depends on speed.
func TestRevocationSpreadsByAnnouncementOrByVersion(t *testing.T) {
	t.Parallel()
	for name, cutOff := range map[string]func(*rig.Redis, *rig.Relay){
		"announcements are lost": func(_ *rig.Redis, relay *rig.Relay) { relay.DropRepliesWith("message") },
		"versions cannot be read": func(server *rig.Redis, _ *rig.Relay) {
			server.Do("acl", "setuser", "listener", "-get")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := rig.StartRedis(t)
			server.Do("acl", "setuser", "listener", "on", ">pw", "~*", "&*", "+@all")
			relay := rig.StartRelay(t, server.Addr)
			taker := start(t, server.Store(), "PROXY")
			other := start(t, rig.RedisStore("redis://listener:pw@"+relay.Addr, ""), "PROXY")
			key := taker.CreateKey(`{"account": "initech"}`)
			rig.Eventually(t, "both listen", func() bool {
				return fmt.Sprint(server.Do("pubsub", "numsub", "tollgate:changes").Val()) == "[tollgate:changes 2]"
			})
			other.Do(request{Key: key.Secret}).Want(200)

			cutOff(server, relay)
			taker.Admin("DELETE", "keys/"+key.ID, "").Want(200)
			revoked := time.Now()
			rig.Eventually(t, "the key is refused", func() bool {
				return other.Do(request{Key: key.Secret}).Code() == "api_key_revoked"
			})
			took := time.Since(revoked)
			t.Logf("refused after %s", took)
			// With neither, the cache would be trusted for 6 to 8 s more.
			rig.Equal(t, "refused before the cache lapsed", took < 5*time.Second, true)
		})
	}
}

func TestPrefixesShareNothing(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	const site = "api_limit 1 1h; api_billing; api_idempotency; PROXY"
	one := start(t, rig.RedisStore(server.URL(), "prefix a"), site)
	two := start(t, rig.RedisStore(server.URL(), "prefix a:b"), site)
	one.Do(keyed("/", "")).WantFresh(200)
	one.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
	two.Do(request{Key: one.CreateKey(`{"account": "initech"}`).Secret}).Want(401)
	two.Do(keyed("/", "")).WantFresh(200)
	two.Admin("GET", "accounts", "").WantBody(`"items":[]`)
}

func TestEveryTransientKeyExpires(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := start(t, server.Store(), "api_limit; api_limit 3 1h; api_idempotency; PROXY")
	c.Upstream.Drop("/unknown")
	c.Do(keyed("/done", ""))
	c.Do(keyed("/unknown", ""))
	c.Upstream.Stop()
	c.Do(keyed("/released", ""))
	c.Do(request{Key: c.CreateKey(`{"account": "{a}\\"}`).Secret})
	c.Do(keyed("/refused", "")).Want(429)
	c.Stop()

	shape := regexp.MustCompile(`^tollgate:\{[0-9a-f]{2}}:([a-z_]+)[\w:-]*$`)
	lasting := " format marker version accounts keys key_hashes key_ids key_uses audit audit_index refusals " +
		"probe ledgers "
	seen := make(map[string]bool)
	for _, key := range server.Client.Keys(t.Context(), "*").Val() {
		kind := shape.FindStringSubmatch(key)[1]
		seen[kind] = true
		rig.Equal(t, key+" lasts", server.Do("pttl", key).Val() == int64(-1), strings.Contains(lasting, " "+kind+" "))
	}
	for _, kind := range []string{"w", "op", "open", "void", "r"} {
		rig.Equal(t, "there is a key of the kind "+kind, seen[kind], true)
	}
}

func TestDurabilityWarnings(t *testing.T) {
	t.Parallel()
	for want, args := range map[string][]string{
		"allkeys-lru":    {"--maxmemory-policy", "allkeys-lru"},
		"has no AOF":     {"--appendonly", "no"},
		"never syncs":    {"--appendfsync", "no"},
		"could not tell": {"--rename-command", "CONFIG", ""},
	} {
		c := start(t, rig.StartRedis(t, args...).Store(), "api_idempotency; PROXY")
		c.Do(keyed("/", "")).Want(200)
		rig.Equal(t, "warnings", len(health(c).Warnings), 1)
		rig.Contains(t, c.Tollgate("health", "--json"), want, `"status": "ok"`)
		rig.Equal(t, "times logged", strings.Count(c.Log(), want), 1)
	}
}

func TestSentinelPasswords(t *testing.T) {
	t.Parallel()
	for _, passwords := range [][2]string{
		{"data-secret", ""}, {"", "sentinel-secret"}, {"data-secret", "sentinel-secret"},
	} {
		redis := rig.StartSentinel(t, passwords[0], passwords[1])
		c := start(t, redis.Store(""), "api_idempotency; PROXY")
		c.Do(keyed("/", "")).Want(200)
		for _, password := range passwords {
			if password != "" {
				c.Config.Store = strings.Replace(redis.Store(""), password, "wrong-secret", 1)
				rig.Fails(t, c.Reload(), "WRONGPASS", "is Sentinel's")
			}
		}
		rig.Lacks(t, c.Log(), "-secret")
	}
}
