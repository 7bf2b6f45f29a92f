package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// In these tests one account takes all of the store that it can, and another feels nothing.

const (
	overItsShare = "storage_limit_exceeded"
	anyKey       = "api_auth { allow_publishable }; "
)

// eachStoreOf runs a test on the embedded store and on Redis, with room for so many bytes.
func eachStoreOf(t *testing.T, bytes int, test func(t *testing.T, store string)) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		test(t, fmt.Sprintf("store embedded { max_size %d }", bytes))
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		const takenWhenIdle = 3_000_000
		test(t, rig.RedisStore(rig.StartRedis(t, "--maxmemory", fmt.Sprint(bytes+takenWhenIdle)).URL(), "timeout 5s"))
	})
}

// everyStoreOf also runs it on a Cluster, each of whose primaries has that room.
func everyStoreOf(t *testing.T, bytes int, test func(t *testing.T, store string)) {
	eachStoreOf(t, bytes, test)
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		cluster := rig.StartCluster(t)
		for _, server := range cluster.Servers {
			server.Do("config", "set", "maxmemory", bytes)
		}
		test(t, cluster.Store("timeout 5s"))
	})
}

// startSized starts a node whose upstream answers /<n>/... with n bytes.
func startSized(t *testing.T, store, app, site string) *rig.Caddy {
	t.Helper()
	c := rig.StartCaddy(t, rig.Config{Store: store, App: app, Site: site})
	c.Upstream.HandleFunc("/{length}/{id}", func(w http.ResponseWriter, r *http.Request) {
		length, _ := strconv.Atoi(r.PathValue("length"))
		fmt.Fprint(w, strings.Repeat("x", length))
	})
	return c
}

func sized(key string, length int, id any) request {
	path := fmt.Sprintf("/%d/%v", length, id)
	return request{Path: path, Key: key, Idem: path}
}

func secretOf(c *rig.Caddy, account, kind string) string {
	return c.CreateKey(fmt.Sprintf(`{"account": %q, "type": %q}`, account, kind)).Secret
}

// takeAll sends requests, some at once, until one is refused for its share. It returns how many were served.
func takeAll(t *testing.T, c *rig.Caddy, atOnce int, next func(i int) request) (served int) {
	t.Helper()
	before := len(c.Upstream.Deliveries())
	for sent := 0; served == sent; sent += atOnce {
		if sent > 20_000 {
			t.Fatal("none is refused")
		}
		for _, resp := range rig.AtOnce(atOnce, func(i int) *rig.Response { return c.Do(next(sent + i)) }) {
			if resp.Status == 200 {
				served++
			} else {
				resp.WantCode(429, overItsShare)
			}
		}
	}
	c.Upstream.WantDeliveries(before + served)
	return served
}

func wantStoredAndReplayed(c *rig.Caddy, r request) {
	first := c.Do(r).WantFresh(200)
	c.Do(r).WantReplayOf(first)
}

func wantOver(t *testing.T, c *rig.Caddy, pool, owner string) {
	t.Helper()
	rig.Contains(t, strings.Join(health(c).Warnings, "\n"),
		fmt.Sprintf("%q was over its share of the pool %s", owner, pool))
	rig.Contains(t, scrape(t, c), fmt.Sprintf("pool=%q", pool))
}

// neighbourOfHog returns an account that lies on the same primary as hog.
func neighbourOfHog() string {
	for i := 0; ; i++ {
		if other := fmt.Sprint("neighbour-", i); shard.Of(other) == shard.Of("hog") {
			return other
		}
	}
}

func TestLastFifthOfTheStoreIsKeptFromWhoeverHoldsTheRest(t *testing.T) {
	everyStoreOf(t, 100_000_000, func(t *testing.T, store string) {
		const mb = 1_000_000
		c := startSized(t, store, "", anyKey+"api_idempotency; PROXY")
		hog, other := secretOf(c, "hog", "secret"), secretOf(c, neighbourOfHog(), "secret")
		served := takeAll(t, c, 1, func(i int) request { return sized(hog, mb, i) })
		t.Logf("%d responses of 1 MB were stored", served)
		if served < 60 || served > 83 {
			t.Error("want about four fifths of the store")
		}
		for i := range 5 {
			wantStoredAndReplayed(c, sized(other, mb, i))
		}
		rig.Equal(t, "its own is replayed", c.Do(sized(hog, mb, 0)).Want(200).Replayed(), true)
		c.Do(request{Key: hog}).Want(200)
		wantOver(t, c, "store", "hog")
		said := c.Output("", "tollgate", "health")
		rig.Contains(t, said, fmt.Sprintf(`room for "hog" (%d MB), "neighbour-`, served))

		c.Stop()
		c.Start()
		c.Do(sized(hog, 1, "after a restart")).WantCode(429, overItsShare)

		var dropped ops.ResponsesDropped
		rig.Must(t, json.Unmarshal([]byte(c.Tollgate("accounts", "drop-responses", "hog", "--json")), &dropped))
		rig.Equal(t, "dropped", fmt.Sprint(dropped.Dropped, dropped.FreedBytes/mb), fmt.Sprint(served, served))
		c.Do(sized(hog, mb, 0)).WantCode(409, "idempotency_response_not_stored")
		wantStoredAndReplayed(c, sized(hog, mb, "after the drop"))
		rig.Equal(t, "the other's is replayed", c.Do(sized(other, mb, 0)).Want(200).Replayed(), true)
		c.Upstream.WantDeliveries(served + 7)
		c.Admin("GET", "audit?account=hog", "").WantBody("DELETE /accounts/{id}/responses")
		rig.Eventually(t, "the room is free", func() bool { return health(c).Room.UsedBytes < 30*mb })
		c.Admin("DELETE", "accounts/nobody/responses", "").Want(404)
	})
}

func TestTinyRecordsHaveAShareToo(t *testing.T) {
	eachStoreOf(t, 1_000_000, func(t *testing.T, store string) {
		c := startSized(t, store, "", anyKey+"api_idempotency; PROXY")
		hog, other := secretOf(c, "hog", "secret"), secretOf(c, neighbourOfHog(), "secret")
		t.Log("stored:", takeAll(t, c, 32, func(i int) request { return sized(hog, 0, i) }))
		wantStoredAndReplayed(c, sized(other, 1000, 0))
	})
}

func TestBurstCannotFillTheStore(t *testing.T) {
	eachStoreOf(t, 20_000_000, func(t *testing.T, store string) {
		const burst, length = 120, 200_000
		c := startSized(t, store, "", anyKey+"api_idempotency; PROXY")
		hog, other := secretOf(c, "hog", "secret"), secretOf(c, neighbourOfHog(), "secret")
		release := make(chan struct{})
		c.Upstream.HandleFunc("/0/{id}", func(w http.ResponseWriter, _ *http.Request) {
			<-release
			fmt.Fprint(w, strings.Repeat("x", length))
		})
		ended := make(chan []*rig.Response)
		go func() { ended <- rig.AtOnce(burst, func(i int) *rig.Response { return c.Do(sized(hog, 0, i)) }) }()
		c.Upstream.AwaitDeliveries(burst)
		close(release)
		for _, resp := range <-ended {
			rig.Equal(t, "length", len(resp.Want(200).Body), length)
		}
		wantStoredAndReplayed(c, sized(other, length, 0))
	})
}

func TestShoppersAndStrangersHaveSharesOfTheirOwn(t *testing.T) {
	eachStoreOf(t, 10_000_000, func(t *testing.T, store string) {
		c := startSized(t, store, "", anyKey+"api_idempotency; PROXY")
		shoppers, server := secretOf(c, "shop", "publishable"), secretOf(c, "shop", "secret")
		takeAll(t, c, 1, func(i int) request { return sized(shoppers, 100_000, i) })
		wantStoredAndReplayed(c, sized(server, 100_000, 0))
		wantOver(t, c, "store", "shop (publishable keys)")
	})
}

func TestCallerWithNoAccountHasTheShareOfItsAddress(t *testing.T) {
	t.Parallel()
	c := startSized(t, "store embedded { max_size 10MB }", "", "api_auth /1/*; api_idempotency { scope public }; PROXY")
	takeAll(t, c, 1, func(i int) request { return sized("", 100_000, i) })
	wantStoredAndReplayed(c, sized(secretOf(c, "acme", "secret"), 1, 0))
	wantOver(t, c, "store", "address 127.0.0.1")
}

func TestMaxStoredBoundsAnAccountInAnEmptyStore(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startSized(t, store, "plan default { max_stored 1MB }; plan pro",
			anyKey+"api_idempotency /*/brief* { ttl 3s }; api_idempotency; api_console /console/*; PROXY")
		shoppers, server := secretOf(c, "shop", "publishable"), secretOf(c, "shop", "secret")
		taken := takeAll(t, c, 1, func(i int) request { return sized(shoppers, 100_000, i) })
		rig.Equal(t, "the shoppers' half", taken, 5)
		rig.Equal(t, "the rest", takeAll(t, c, 8, func(i int) request { return sized(server, 100_000, i) }) >= 5, true)
		c.Do(sized(server, 1, "more")).WantCode(429, overItsShare).WantBody("1000000 bytes")

		console := c.SignIn("console_link")
		console.Get("/console/").WantBody("Stored responses", "publishable keys")
		console.Get("/console/account?id=shop").WantBody("Drop its stored responses")
		console.Submit("/console/account/responses?id=shop")
		wantStoredAndReplayed(c, sized(server, 1, "more"))

		brief := secretOf(c, "brief", "secret")
		c.Do(sized(brief, 1_000_000, "brief")).Want(200)
		c.Do(sized(brief, 1, "next")).WantCode(429, overItsShare)
		retry(t, c, sized(brief, 1, "next")).WantFresh(200)

		c.Do(sized(brief, 1_000_000, "long")).Want(200)
		c.Admin("PATCH", "accounts/brief", `{"plan": "pro"}`).Want(200)
		wantStoredAndReplayed(c, sized(brief, 1, "on another plan"))
	})
}

func TestBacklogOfEventsHasAShareForEachAccount(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		sink := startSink(t, sinkSecret)
		sink.Stop()
		c := startSized(t, store, postpaid+sink.option("types usage.recorded; max_backlog 400"),
			anyKey+"api_idempotency; api_meter; PROXY")
		shoppers, hog := secretOf(c, "hog", "publishable"), secretOf(c, "hog", "secret")
		t.Log("shoppers:", takeAll(t, c, 8, func(int) request { return request{Key: shoppers} }))
		wantStoredAndReplayed(c, sized(hog, 1, 0))
		t.Log("their server:", takeAll(t, c, 8, func(int) request { return request{Key: hog} }))
		wantStoredAndReplayed(c, sized(secretOf(c, "other", "secret"), 1, 0))
		wantOver(t, c, "events", "hog")

		// With no way to the upstream, a request that is let in adds no event, so only a recount can refuse one.
		c.Stop()
		c.Upstream.Stop()
		c.Start()
		rig.Eventually(t, "the backlog is counted again", func() bool {
			return c.Do(request{Key: hog}).Code() == overItsShare
		})
		c.Upstream.Start()
		sink.Start()
		retry(t, c, request{Key: hog}).Want(200)
	})
}

func TestEventsThatWaitCannotTakeTheLastFifthOfTheStore(t *testing.T) {
	eachStoreOf(t, 1_000_000, func(t *testing.T, store string) {
		sink := startSink(t, sinkSecret)
		sink.Stop()
		c := startSized(t, store, postpaid+sink.option("types usage.recorded"),
			"api_auth; api_idempotency; api_meter; PROXY")
		hog, other := secretOf(c, "hog", "secret"), secretOf(c, "other", "secret")
		t.Log("events:", takeAll(t, c, 32, func(int) request { return request{Key: hog} }))
		wantStoredAndReplayed(c, sized(other, 1000, 0))
	})
}

func TestLogInsCannotTakeTheLastFifthOfTheStore(t *testing.T) {
	eachStoreOf(t, 1_000_000, func(t *testing.T, store string) {
		c := startSized(t, store, "", anyKey+"api_idempotency; api_portal /portal/*; PROXY")
		other := neighbourOfHog()
		logIn := func(account string) *rig.Response {
			body := fmt.Sprintf(`{"account": %q, "subject": %q}`, account, strings.Repeat("s", 200))
			return c.Admin("POST", "sessions", body)
		}
		hogLogsIn := func(int) *rig.Response { return logIn("hog") }
		for made := 0; rig.Tally(rig.AtOnce(16, hogLogsIn))[201] == 16; made += 16 {
			if made > 10_000 {
				t.Fatal("none is refused")
			}
		}
		logIn("hog").WantCode(429, overItsShare)
		c.Admin("POST", "keys", `{"account": "hog"}`).WantCode(429, overItsShare)
		c.Admin("POST", "accounts/hog/portal_link", "").WantCode(429, overItsShare)
		c.Admin("POST", "accounts/hog/credits", `{"id": "paid", "amount": 5}`).Want(200)
		wantOver(t, c, "store", "hog")

		logIn(other).Want(201)
		wantStoredAndReplayed(c, sized(secretOf(c, other, "secret"), 1000, 0))
	})
}

func TestCustomerCannotPileUpKeysOrSignIns(t *testing.T) {
	t.Parallel()
	c := startSized(t, rig.Embedded, "", "api_portal /portal/*; api_auth; api_idempotency; PROXY")
	var ended strings.Builder
	for i := range 999 {
		fmt.Fprintf(&ended, `{"key_hash": "%064x", "account": "hog", "type": "secret", "environment": "live", `+
			`"expires_at": "2020-01-01T00:00:00Z"}`+"\n", i+1)
	}
	c.Admin("POST", "keys/import", ended.String()).Want(200)
	first, second := c.CreateKey(`{"account": "hog"}`), c.CreateKey(`{"account": "hog"}`)
	hog := c.SignIn("accounts/hog/portal_link")
	hog.Post("/portal/keys/" + first.ID + "/rotate").Want(200)
	hog.Get("/portal/keys")
	hog.Post("/portal/keys/" + second.ID + "/rotate").Want(409).WantBody("1000 keys that are revoked")
	hog.Post("/portal/keys", "name", "more").Want(409)
	hog.Post("/portal/keys/" + second.ID + "/revoke").Want(303)
	wantOver(t, c, "keys", "hog")

	signIn := func(secret string) int { return c.Visit().Post("/portal/sign-in", "key", secret).Status }
	statuses := make(map[int]int)
	for range 11 {
		secret := secretOf(c, "hog", "secret")
		for range 30 {
			statuses[signIn(secret)]++
		}
	}
	rig.Equal(t, "sign-ins", fmt.Sprint(statuses), "map[303:300 429:30]")

	other := c.CreateKey(`{"account": "other"}`)
	rig.Equal(t, "another's sign-in", signIn(other.Secret), 303)
	wantStoredAndReplayed(c, sized(other.Secret, 1000, 0))
	c.SignIn("accounts/other/portal_link").Post("/portal/keys/" + other.ID + "/rotate").Want(200)
}
