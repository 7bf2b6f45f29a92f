package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// startBehindRelay returns a node with the default timeout, and an account that has a bit of everything.
func startBehindRelay(t *testing.T) (*rig.Caddy, *rig.Relay, *rig.Redis) {
	t.Helper()
	server := rig.StartRedis(t)
	relay := rig.StartRelay(t, server.Addr)
	c := startMetered(t, server.Store(), "plan default { postpaid }", "api_auth; api_idempotency; api_meter; PROXY")
	c.Upstream.Drop("/drop")
	key := c.CreateKey(`{"account": "initech"}`).Secret
	c.Do(request{Key: key, Idem: "done"}).Want(200)
	c.Do(request{Path: "/drop", Key: key, Idem: "unknown"}).Want(502)
	c.Admin("POST", "sessions", `{"account": "initech", "subject": "ann"}`).Want(201)
	c.Config.Store = rig.RedisStore("redis://"+relay.Addr, "timeout 250ms")
	rig.Must(t, c.Reload())
	return c, relay, server
}

// adminWhenUp waits out an outage that the node's other calls have begun.
func adminWhenUp(t *testing.T, c *rig.Caddy, method, path, body string) (resp *rig.Response) {
	t.Helper()
	rig.Eventually(t, "the work begins", func() bool {
		resp = c.Admin(method, path, body)
		return !strings.Contains(resp.Body, "Redis is unavailable")
	})
	return resp
}

func TestLongWorkOutlastsLateAndLostReplies(t *testing.T) {
	keyRow := fmt.Sprintf(`{"key_hash": "%064x", "account": "hooli", "type": "secret", "environment": "live"}`, 1)
	t.Parallel()
	for _, work := range []struct{ method, path, body, call, want string }{
		{"GET", "export", "", ":op:", `"operation"`},
		{"GET", "usage", "", ":ledger:", "initech"},
		{"GET", "usage/summary", "", ":ledger:", "initech"},
		{"GET", "accounts/initech/usage?by=key", "", "hscan", "key_"},
		{"GET", "keys?account=initech", "", "keys:index", "initech"},
		{"GET", "sessions?account=initech", "", "sessions:index", "ann"},
		{"GET", "operations?state=unknown", "", ":op:", "/drop"},
		{"POST", "keys/import", keyRow, "keys:index", ""},
		{"DELETE", "accounts/initech?force=true", "", ":op:", "initech"},
	} {
		t.Run(work.method+" "+work.path, func(t *testing.T) {
			t.Parallel()
			c, relay, _ := startBehindRelay(t)
			var tries atomic.Int64
			relay.Before(work.call, func() {
				switch tries.Add(1) {
				case 1, 2, 3: // which is more than a pipeline sends again by itself
					relay.Cut(func() bool { return true })
				case 4:
					time.Sleep(300 * time.Millisecond)
				}
			})
			adminWhenUp(t, c, work.method, work.path, work.body).Want(200).WantBody(work.want)
			rig.Equal(t, "the faults were met", tries.Load() >= 4, true)
		})
	}
}

func TestImportOutlastsAReplyThatNeverComesAndAnOutage(t *testing.T) {
	t.Parallel()
	from, _, _ := startBehindRelay(t)
	export := from.Admin("GET", "export", "").Want(200).Body
	relay := rig.StartRelay(t, rig.StartRedis(t).Addr)
	to := startMetered(t, rig.RedisStore("redis://"+relay.Addr, "timeout 250ms"), "plan default { postpaid }", "PROXY")
	var outage sync.Once
	var stalled atomic.Bool
	relay.Before(":ledger:", func() {
		outage.Do(relay.Stall)
		stalled.Store(true)
	})
	done := make(chan *rig.Response, 1)
	go func() { done <- to.Admin("POST", "import", export) }()
	rig.Eventually(t, "the import is under way", stalled.Load)
	rig.Eventually(t, "the node skips Redis", func() bool {
		to.Admin("GET", "accounts/initech", "")
		return strings.Contains(to.Log(), "Redis is unavailable")
	})
	time.Sleep(2 * time.Second) // the timeout of a first try
	to.Admin("GET", "keys", "").Want(503).WantBody("Redis is unavailable")
	relay.Resume()
	(<-done).Want(200)
	adminWhenUp(t, to, "GET", "accounts/initech/usage", "").WantBody(`"used":1,`)
}

func TestReportStartsAgainWhenRedisRestartsUnderIt(t *testing.T) {
	t.Parallel()
	c, relay, server := startBehindRelay(t)
	const accounts = 100
	rig.AtOnce(accounts, func(i int) *rig.Response {
		var key rig.Key
		rig.Eventually(t, "a key is made", func() bool {
			resp := c.Admin("POST", "keys", fmt.Sprintf(`{"account": "account-%d"}`, i))
			return resp.Status == 201 && json.Unmarshal([]byte(resp.Body), &key) == nil
		})
		return retry(t, c, request{Key: key.Secret, Idem: "k"})
	})
	// With many keys, a scan takes several calls.
	server.Do("eval", "for i = 1, 5000 do redis.call('SET', i, i) end return 1", 0)
	server.Do("del", "tollgate:{00}:ledgers:checked") // so that the report scans, as after an upgrade
	var scans atomic.Int64
	relay.Before("ledger:*", func() {
		if scans.Add(1) == 3 {
			server.Stop()
			server.Start()
		}
	})
	ranking := adminWhenUp(t, c, "GET", "usage?limit=1000", "").Want(200).Body
	rig.Equal(t, "accounts", strings.Count(ranking, `"account-`), accounts)
}
