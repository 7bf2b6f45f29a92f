package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// What Redis must be spared, and what a node must notice of it.

func infoNumber(t *testing.T, server *rig.Redis, section, name string) int {
	t.Helper()
	n, err := strconv.Atoi(regexp.MustCompile(`\b` + name + `[:=](\d+)`).FindStringSubmatch(server.Info(section))[1])
	rig.Must(t, err)
	return n
}

// commandsDuring counts those that servers run meanwhile, in scripts too, and those that they refuse.
func commandsDuring(servers []*rig.Redis, f func()) (n int) {
	for _, server := range servers {
		server.Do("config", "resetstat")
	}
	f()
	for _, server := range servers {
		calls := regexp.MustCompile(`[:,](?:rejected_)?calls=(\d+)`)
		for _, match := range calls.FindAllStringSubmatch(server.Info("commandstats"), -1) {
			calls, _ := strconv.Atoi(match[1])
			n += calls
		}
	}
	return n - len(servers)
}

func TestIdleNodeMakesFewCommands(t *testing.T) {
	t.Parallel()
	const seconds = 12
	var measuring sync.WaitGroup // side by side, since they only wait
	for _, c := range []struct {
		cluster, sink bool
		most          int
	}{{false, false, 5}, {false, true, 20}, {true, false, 250}, {true, true, 450}} {
		var servers []*rig.Redis
		var store, app string
		if c.cluster {
			cluster := rig.StartCluster(t)
			servers, store = cluster.Servers, cluster.Store("")
		} else {
			servers = []*rig.Redis{rig.StartRedis(t)}
			store = servers[0].Store()
		}
		if c.sink {
			app = startSink(t, sinkSecret).option("")
		}
		node := startMetered(t, store, app+"plan default { postpaid }",
			"api_guard; api_auth; api_limit; api_idempotency; api_meter; PROXY")
		node.Upstream.Drop("/drop")
		node.Do(keyed("/drop", ""))
		for i := range 40 {
			node.Do(request{Key: node.CreateKey(fmt.Sprintf(`{"account": "%d"}`, i)).Secret, Idem: "k"}).Want(200)
		}
		measuring.Go(func() {
			time.Sleep(6 * time.Second) // for a beat and a sweep to find that the work is done
			rate := float64(commandsDuring(servers, func() { time.Sleep(seconds * time.Second) })) / seconds
			t.Logf("%+v: %.1f commands a second", c, rate)
			if rate > float64(c.most) {
				t.Errorf("%+v: too many", c)
			}
		})
	}
	measuring.Wait()
}

func TestRefusedWritesAreNotRetriedInAFlood(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := start(t, server.Store(), "api_idempotency; PROXY")
	release := c.Upstream.Hold("/running/")
	running := make(chan []*rig.Response)
	go func() {
		running <- rig.AtOnce(200, func(i int) *rig.Response { return c.Do(keyed(fmt.Sprint("/running/", i), "")) })
	}()
	c.Upstream.AwaitDeliveries(200)
	server.Do("config", "set", "min-replicas-to-write", 1)

	tally := rig.Tally(rig.AtOnce(1000, func(i int) *rig.Response { return c.Do(keyed(fmt.Sprint("/", i), "")) }))
	rig.Equal(t, "statuses", fmt.Sprint(tally), "map[503:1000]")
	rig.Equal(t, "releases of claims that were refused", health(c).Unsettled, 0)
	release()
	<-running
	time.Sleep(time.Second) // in which each settlement has its first retry, which is not paced
	began := time.Now()
	commands := commandsDuring([]*rig.Redis{server}, func() { time.Sleep(2 * time.Second) })
	if rate := float64(commands) / time.Since(began).Seconds(); rate >= 500 {
		t.Errorf("200 settlements are retried at %.0f commands a second", rate)
	} else {
		t.Logf("%.0f commands a second", rate)
	}

	server.Do("config", "set", "min-replicas-to-write", 0)
	rig.Eventually(t, "all are settled", func() bool { return health(c).Unsettled == 0 })
	c.Do(keyed("/7", "")).WantFresh(200)
	rig.Equal(t, "replayed", c.Do(keyed("/running/7", "")).Replayed(), true)
}

func TestManyLargeReplaysLeaveRedisSmall(t *testing.T) {
	server := rig.StartRedis(t)
	c := start(t, server.Store(), "api_idempotency; PROXY")
	c.Upstream.HandleFunc("/large/", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, strings.Repeat("x", 1_000_000))
	})
	const different = 10
	for i := range different {
		c.Do(keyed(fmt.Sprint("/large/", i), "")).WantFresh(200)
	}
	for _, keys := range []int{1, different} {
		tally := rig.Tally(rig.AtOnce(250, func(i int) *rig.Response {
			if i%5 == 0 {
				return c.Do(keyed(fmt.Sprint("/other/", keys, i), ""))
			}
			return c.Do(keyed(fmt.Sprint("/large/", i%keys), ""))
		}))
		rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:250]")
	}
	peak := infoNumber(t, server, "memory", "used_memory_peak")
	t.Logf("Redis peaked at %d bytes", peak)
	rig.Equal(t, "under 40 MB", peak < 40e6, true)
}

func TestEventsFlowWhileAClusterPrimaryIsDown(t *testing.T) {
	t.Parallel()
	for down := range 3 {
		t.Run(fmt.Sprint(down), func(t *testing.T) {
			t.Parallel()
			cluster, sink := rig.StartCluster(t), startSink(t, sinkSecret)
			app := sink.option("types usage.recorded; max_backlog 40") + "plan default { postpaid }"
			c := startMetered(t, cluster.Store("timeout 1s"), app, "api_auth; api_meter; PROXY")
			var keys []string
			for i := range 24 {
				keys = append(keys, c.CreateKey(fmt.Sprintf(`{"account": "account-%d"}`, i)).Secret)
			}
			for _, key := range keys {
				retry(t, c, request{Key: key}).Want(200)
			}
			sink.await("usage.recorded", len(keys))
			cluster.Servers[down].Kill()

			rig.Eventually(t, "the Cluster has marked the primary as failed", func() bool {
				return strings.Contains(cluster.Servers[(down+1)%3].Do("cluster", "nodes").String(), "master,fail ")
			})

			var healthy []string
			rig.Eventually(t, "the primary is skipped", func() bool {
				return strings.Contains(scrape(t, c), "store_breakers_open 1\n")
			})
			for _, key := range keys {
				if c.Do(request{Key: key}).Status == 200 {
					healthy = append(healthy, key)
				}
			}
			for round := 1; round <= 4; round++ { // which together are more than max_backlog
				sink.await("usage.recorded", len(keys)+round*len(healthy))
				for _, key := range healthy {
					c.Do(request{Key: key}).Want(200)
				}
			}
			rig.Equal(t, "enough accounts are on the other primaries", 5*len(healthy) > 40, true)
		})
	}
}

func TestOpenOperationsAreCountedAndReadByPage(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := rig.StartCaddy(t, rig.Config{Store: server.Store(), Site: "api_idempotency { scope public; lease 1h }; PROXY"})
	c.Upstream.Drop("/drop/")
	const unknown, running = 900, 700
	for batch := range unknown / 100 {
		rig.AtOnce(100, func(i int) *rig.Response {
			return c.Do(keyed(fmt.Sprint("/drop/", batch, "/", i), "")).Want(502)
		})
	}
	defer c.Upstream.Hold("/running/")()
	for i := range running {
		c.Go(keyed(fmt.Sprint("/running/", i), ""))
	}
	c.Upstream.AwaitDeliveries(unknown + running)
	recordsRead := func(f func()) int {
		server.Do("config", "resetstat")
		f()
		n := 0
		match := regexp.MustCompile(`cmdstat_hmget:calls=(\d+)`).FindStringSubmatch(server.Info("commandstats"))
		if match != nil {
			n, _ = strconv.Atoi(match[1])
		}
		return n
	}
	byScrape := recordsRead(func() { rig.Contains(t, scrape(t, c), "operations_unknown 900\n") })
	rig.Equal(t, "a scrape reads at most one record a shard", byScrape <= 256, true)
	byPage := recordsRead(func() { c.Admin("GET", "operations?state=unknown&limit=10", "").Want(200) })
	rig.Equal(t, "a page reads few", byPage <= 100, true)
	rig.Equal(t, "listed", strings.Count(c.Tollgate("operations", "list"), "/drop/"), 2*unknown)
}

func TestFinishedRequestDoesNotRunAgainWhenItsResponseCannotBeFetched(t *testing.T) {
	t.Parallel()
	tap := rig.StartRedisTap(t, rig.StartRedis(t), func(call rig.Call) rig.Verdict {
		if call.Name == "hmget" && strings.Contains(call.Key, ":op:") {
			return rig.Verdict{Fault: rig.RequestCut, Over: func() {}}
		}
		return rig.Verdict{}
	})
	c := start(t, rig.RedisStore("redis://"+tap.Addr, ""), "api_idempotency { on_store_error allow }; PROXY")
	c.Upstream.HandleFunc("/large", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, strings.Repeat("x", 40_000))
	})
	c.Do(keyed("/large", "")).WantFresh(200)
	c.Do(keyed("/large", "")).WantCode(503, "store_unavailable")
	c.Upstream.WantDeliveries(1)
}

func TestNoAdminChangeIsConfirmedThatNoReplicaHas(t *testing.T) {
	t.Parallel()
	primary := rig.StartRedis(t)
	replica := rig.StartReplica(t, primary.Addr, "")
	c := start(t, rig.RedisStore(primary.URL(), "wait_replicas 1; timeout 2s"), "PROXY")
	var session struct{ ID string }
	c.Admin("POST", "sessions", `{"account": "acme", "subject": "u"}`).Want(201).Decode(&session)
	key := c.CreateKey(`{"account": "acme"}`)
	replica.Kill()
	for range 2 {
		c.Admin("DELETE", "sessions/"+session.ID, "").Want(503)
		c.Admin("DELETE", "keys/"+key.ID, "").Want(503)
	}
	c.Do(request{Key: key.Secret}).Want(401)
}

func TestHealthNamesAFullRedis(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := start(t, server.Store(), "PROXY")
	server.Do("config", "set", "maxmemory", 1)
	c.Admin("GET", "health", "").Want(503).WantBody("maxmemory")
	server.Do("config", "set", "maxmemory", 0)
	c.Admin("GET", "health", "").Want(200)
}

func TestNoCacheOutlivesWhatRedisLoses(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*rig.Redis){
		"flushed": func(r *rig.Redis) { r.Do("flushall") },
		"evicted": func(r *rig.Redis) { r.Do("del", r.Client.Keys(t.Context(), "*}:keys").Val()[0]) },
		"lost in a restart": func(r *rig.Redis) {
			table := r.Client.Keys(t.Context(), "*}:keys").Val()[0]
			r.Do("hset", table, "another", "{}") // so that no table goes
			r.Do("hdel", table, r.Client.HKeys(t.Context(), table).Val()[0])
			r.Stop()
			r.Start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := rig.StartRedis(t, "--hash-max-ziplist-value", "1000") // which keeps a hash in order
			c := start(t, server.Store(), "PROXY")
			key := request{Key: c.CreateKey(`{"account": "acme"}`).Secret}
			c.Do(key).Want(200)
			lose(server)
			rig.Eventually(t, "the key is refused", func() bool { return c.Do(key).Status == 401 })
		})
	}
}

func TestChargeOutlivesARealFailoverThatLosesItsHold(t *testing.T) {
	t.Parallel()
	primary := rig.StartRedis(t)
	replication, front := rig.StartRelay(t, primary.Addr), rig.StartRelay(t, primary.Addr)
	replica := rig.StartReplica(t, replication.Addr, "")
	c := startMetered(t, rig.RedisStore("redis://"+front.Addr, "wait_replicas 1"), "", "api_auth; api_meter; PROXY")
	grant(c, 5)
	replication.Down()
	release := c.Upstream.Hold("/slow")
	running := c.Go(request{Path: "/slow", Key: acme})
	c.Upstream.AwaitDeliveries(1)

	primary.Signal(syscall.SIGKILL)
	replica.Do("replicaof", "no", "one")
	rig.StartReplica(t, replica.Addr, "")
	front.Retarget(replica.Addr)
	rig.Eventually(t, "the store is back", func() bool { return health(c).Status == "ok" })
	release()
	(<-running).Want(200)
	wantBooks(t, c, 1, 4)
}

func TestDocumentedACLsAreEnough(t *testing.T) {
	t.Parallel()
	page := string(readFile(t, "../docs/operating/fleet.md"))
	lines := regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindAllString(page, -1)
	rig.Equal(t, "lines", len(lines), 2)
	for _, line := range lines {
		server, sink := rig.StartRedis(t), startSink(t, sinkSecret)
		if strings.Contains(line, "config|get") && strings.Contains(server.Info("server"), "redis_version:6") {
			continue // the line for Redis 7
		}
		var args []any
		for word := range strings.FieldsSeq(line) {
			args = append(args, word)
		}
		server.Do(args...)
		c := startMetered(t, rig.RedisStore("redis://tollgate:password@"+server.Addr, ""), sink.option(""),
			"api_guard; api_auth; api_limit; api_idempotency; api_meter; PROXY")
		grant(c, 5)
		c.Admin("POST", "blocks", `{"kind": "agent", "value": "badbot"}`).Want(201)
		first := c.Do(keyed("/", "")).WantFresh(200)
		c.Do(keyed("/", "")).WantReplayOf(first)
		sink.await("usage.recorded", 1)
		rig.Contains(t, scrape(t, c), "store_up 1\n", "operations_unknown 0\n")
		c.Admin("GET", "export", "").Want(200)
		rig.Lacks(t, c.Log(), "NOPERM", "refused a command")
	}
}
