package e2e

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const outageBegan, outageEnded = "Redis is unavailable, and", "Redis is back"

func awaitLog(t *testing.T, c *rig.Caddy, text string) {
	t.Helper()
	rig.Eventually(t, "the log says "+text, func() bool { return strings.Contains(c.Log(), text) })
}

func TestOutageServesWarmKeysAndRefusesTheRest(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string][2]func(*rig.Redis){
		"frozen": {func(r *rig.Redis) { r.Signal(syscall.SIGSTOP) }, func(r *rig.Redis) { r.Signal(syscall.SIGCONT) }},
		"gone":   {(*rig.Redis).Stop, (*rig.Redis).Start},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := rig.StartRedis(t)
			c := start(t, rig.RedisStore(server.URL(), "timeout 1s"), `api_limit /local 5 1h
				api_limit /allow 1 1h { on_store_error allow }; api_limit /deny 9 1h { on_store_error deny }
				api_billing; api_idempotency /allow { on_store_error allow }; api_idempotency; PROXY`)
			cold := c.CreateKey(`{"account": "initech"}`)
			stored := c.Do(keyed("/stored", "")).Want(200)

			outage[0](server)
			c.Do(keyed("/timed-out", "")).WantCode(503, "store_unavailable")
			awaitLog(t, c, outageBegan)
			tally := rig.Tally(rig.AtOnce(50, func(int) *rig.Response {
				return c.Do(request{Path: "/local", Key: acme})
			}))
			rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:5 429:45]")
			for _, refused := range []request{
				{Key: cold.Secret}, {Key: "sk_live_unknown"},
				{Path: "/deny", Key: acme}, keyed("/new", ""), keyed("/stored", ""),
			} {
				c.Do(refused).WantCode(503, "store_unavailable")
			}
			c.Do(keyed("/allow", "")).WantFresh(200)
			c.Do(keyed("/allow", "")).WantFresh(200)
			c.Admin("GET", "health", "").Want(503).WantBody(`"status":"unavailable"`)
			_, err := c.Exec("tollgate", "health")
			rig.Fails(t, err, "Redis is unavailable")

			// A reload keeps the cache, and stale_auth then ends it.
			c.Config.Store = rig.RedisStore(server.URL(), "timeout 1s; stale_auth 1h")
			rig.Must(t, c.Reload())
			c.Do(request{Key: acme}).Want(200)
			c.Config.Store = rig.RedisStore(server.URL(), "timeout 1s; stale_auth 1s")
			rig.Must(t, c.Reload())
			rig.Eventually(t, "the warm key is refused", func() bool { return c.Do(request{Key: acme}).Status == 503 })

			outage[1](server)
			awaitLog(t, c, outageEnded)
			c.Do(keyed("/timed-out", "")).WantFresh(200)
			c.Do(keyed("/stored", "")).WantReplayOf(stored)
			c.Do(request{Key: cold.Secret}).Want(200)
			lines := strings.Count(c.Log(), `"logger":"tollgate`)
			rig.Equal(t, "lines about the outage", lines, 2)
		})
	}
}

func TestCaddyStartsWithoutRedisAndRecovers(t *testing.T) {
	rig.EachRedis(t, func(t *testing.T, redis rig.Deployment) {
		all := redis.Servers
		if redis.Sentinel != nil {
			all = append(all, redis.Sentinel)
		}
		for _, server := range all {
			server.Kill()
		}
		c := rig.StartCaddy(t, rig.Config{
			Store: redis.Store(""),
			App:   acmeKey,
			Site:  "handle /other { respond fine }; handle { api_auth; api_idempotency; PROXY }",
		})
		c.Do(request{Path: "/other"}).Want(200)
		c.Do(keyed("/", "")).WantCode(503, "store_unavailable")
		for _, server := range all {
			server.Start()
		}
		retry(t, c, keyed("/", "")).WantFresh(200)
	})
}

func TestFlushedScriptsFailNoRequest(t *testing.T) {
	rig.EachRedis(t, func(t *testing.T, redis rig.Deployment) {
		c := start(t, redis.Store(""), "api_limit 100 1h { on_store_error deny }; api_idempotency; PROXY")
		for round := range 3 {
			for _, server := range redis.Servers {
				server.Do("script", "flush")
			}
			tally := rig.Tally(rig.AtOnce(20, func(i int) *rig.Response {
				return c.Do(keyed(fmt.Sprint("/", round, "/", i), ""))
			}))
			rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:20]")
		}
		c.Do(request{Key: acme}).WantHeader("X-RateLimit-Remaining", "39")
	})
}

// underLoad runs disturb while clients see operations through, and checks that
// each ran exactly once, and that they go on afterwards.
func underLoad(t *testing.T, c *rig.Caddy, disturb func()) {
	t.Helper()
	var done atomic.Int64
	var stop atomic.Bool
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop.Store(true)
	for client := range 4 {
		clients.Go(func() {
			for i := 0; !stop.Load() && i < 20_000; i++ {
				r := keyed(fmt.Sprint("/", client, "/", i), "{}")
				resp := retry(t, c, r)
				if resp.Status == 0 { // a listener was handed over
					resp = retry(t, c, r)
				}
				resp.Want(200)
				done.Add(1)
			}
		})
	}
	progress := func() {
		from := done.Load()
		rig.Eventually(t, "operations finish", func() bool { return done.Load() > from+50 })
	}
	progress()
	disturb()
	progress()
	stop.Store(true)
	clients.Wait()
	c.Upstream.WantDeliveries(int(done.Load()))
}

func TestSentinelFailoverLosesNoClaimWithWaitReplicas(t *testing.T) {
	t.Parallel()
	redis := rig.StartSentinel(t, "", "")
	c := start(t, redis.Store("wait_replicas 1; timeout 2s"), "api_limit 1000000 1h; api_idempotency; PROXY")
	before := retry(t, c, keyed("/before", "")).Want(200)
	underLoad(t, start(t, redis.Store("wait_replicas 1; timeout 2s"), "api_idempotency; PROXY"), func() {
		redis.Servers[0].Kill()
		rig.Eventually(t, "the replica is promoted", func() bool {
			return strings.Contains(redis.Servers[1].Info("replication"), "role:master")
		})
		rig.StartReplica(t, redis.Servers[1].Addr, "")
	})
	retry(t, c, keyed("/before", "")).WantReplayOf(before)
}

func TestSilentSentinelDoesNotStopARecovery(t *testing.T) {
	t.Parallel()
	redis := rig.StartSentinel(t, "", "")
	silent := rig.StartRelay(t, redis.Sentinel.Addr)
	redis.URL += "&addr=" + silent.Addr
	c := start(t, redis.Store("timeout 1s"), "api_idempotency; PROXY")
	retry(t, c, keyed("/before", "")).Want(200)
	silent.Stall()
	redis.Servers[0].Kill()
	retry(t, c, keyed("/after", "")).Want(200)
}

func TestWaitReplicasClosesTheGapOfAFailover(t *testing.T) {
	t.Parallel()
	for replicas, executions := range []int{2, 1} {
		primary := rig.StartRedis(t)
		replication, front := rig.StartRelay(t, primary.Addr), rig.StartRelay(t, primary.Addr)
		replica := rig.StartReplica(t, replication.Addr, "")
		store := rig.RedisStore("redis://"+front.Addr, fmt.Sprint("timeout 2s; wait_replicas ", replicas))
		c := start(t, store, "api_idempotency; PROXY")

		replication.Down()
		c.Do(keyed("/", "")).Want([]int{200, 503}[replicas])
		primary.Kill()
		replica.Do("replicaof", "no", "one")
		rig.StartReplica(t, replica.Addr, "")
		front.Retarget(replica.Addr)
		retry(t, c, keyed("/", "")).Want(200)
		c.Upstream.WantDeliveries(executions)
	}
}

func TestDemotedPrimaryIsLeftThoughItsConnectionsStayOpen(t *testing.T) {
	t.Parallel()
	old := rig.StartRedis(t)
	promoted, front := rig.StartReplica(t, old.Addr, ""), rig.StartRelay(t, old.Addr)
	c := start(t, rig.RedisStore("redis://"+front.Addr, "wait_replicas 1"), "api_limit; api_idempotency; PROXY")
	before := retry(t, c, keyed("/before", "")).Want(200)

	promoted.Do("replicaof", "no", "one")
	old.Do("replicaof", "127.0.0.1", rig.Port(promoted.Addr))
	front.Retarget(promoted.Addr)
	retry(t, c, keyed("/after", "")).Want(200)
	c.Do(keyed("/before", "")).WantReplayOf(before)
	c.Upstream.WantDeliveries(2)
}

// primaryOf returns the slot of an account's records, and the server that has it.
func primaryOf(t *testing.T, redis rig.Deployment, account string) (slot int64, index int) {
	t.Helper()
	key := fmt.Sprintf("{%02x}", shard.Of(account))
	for i, server := range redis.Servers {
		if server.Client.Exists(t.Context(), key).Err() == nil {
			return server.Client.ClusterKeySlot(t.Context(), key).Val(), i
		}
	}
	t.Fatal("no server has the slot")
	return 0, 0
}

func TestSlotMovesUnderLoad(t *testing.T) {
	t.Parallel()
	redis := rig.StartCluster(t)
	slot, index := primaryOf(t, redis, "acme")
	from, to := redis.Servers[index], redis.Servers[(index+1)%3]
	underLoad(t, start(t, redis.Store(""), "api_limit 1000000 1h; api_idempotency; PROXY"), func() {
		toID := to.Do("cluster", "myid").Val()
		to.Do("cluster", "setslot", slot, "importing", from.Do("cluster", "myid").Val())
		from.Do("cluster", "setslot", slot, "migrating", toID)
		for {
			keys, _ := from.Do("cluster", "getkeysinslot", slot, 10).Slice()
			if len(keys) == 0 {
				break
			}
			from.Do(append([]any{"migrate", "127.0.0.1", rig.Port(to.Addr), "", 0, 10000, "keys"}, keys...)...)
		}
		to.Do("cluster", "setslot", slot, "node", toID)
		from.Do("cluster", "setslot", slot, "node", toID)
	})
}

func TestClusterPrimaryFailsOverAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	redis := rig.StartCluster(t)
	_, index := primaryOf(t, redis, "acme")
	failing, replica := redis.Servers[index], redis.AddClusterNode(t)
	rig.Eventually(t, "the replica is in step", func() bool {
		// This fails until they have met.
		_ = replica.Client.Do(t.Context(), "cluster", "replicate", failing.Do("cluster", "myid").Val())
		return strings.Contains(replica.Info("replication"), "role:slave")
	})
	for _, server := range redis.Servers {
		rig.Eventually(t, "all know the replica", func() bool {
			return strings.Contains(fmt.Sprint(server.Do("cluster", "nodes").Val()), "slave") &&
				strings.Contains(replica.Info("replication"), "master_link_status:up")
		})
	}
	neighbour := "a"
	for _, at := primaryOf(t, redis, neighbour); at == index; _, at = primaryOf(t, redis, neighbour) {
		neighbour += "a"
	}
	c := rig.StartCaddy(t, rig.Config{
		Store: redis.Store("timeout 1s"),
		App:   acmeKey + "key " + neighbour + " sk_live_n",
		Site:  "api_auth; api_idempotency; PROXY",
	})
	before := retry(t, c, keyed("/before", "")).Want(200)
	rig.Eventually(t, "the replica has it", func() bool {
		return replica.Client.DBSize(t.Context()).Val() == failing.Client.DBSize(t.Context()).Val()
	})

	failing.Signal(syscall.SIGSTOP)
	c.Do(request{Key: "sk_live_n", Idem: "a"}).WantFresh(200)
	retry(t, c, keyed("/before", "")).WantReplayOf(before)
	retry(t, c, keyed("/after", "")).Want(200)
	awaitHealthy(t, c)
}
