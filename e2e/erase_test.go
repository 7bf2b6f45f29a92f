package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// contentOfRedis returns every key of some servers, and all that is in it.
func contentOfRedis(t *testing.T, servers ...*rig.Redis) string {
	t.Helper()
	var text strings.Builder
	for _, server := range servers {
		for _, key := range server.Client.Keys(t.Context(), "*").Val() {
			read := map[string][]any{
				"hash":   {"hgetall", key},
				"zset":   {"zrange", key, 0, -1},
				"set":    {"smembers", key},
				"stream": {"xrange", key, "-", "+"},
				"list":   {"lrange", key, 0, -1},
			}[server.Client.Type(t.Context(), key).Val()]
			if read == nil {
				read = []any{"get", key}
			}
			fmt.Fprintln(&text, key, server.Client.Do(t.Context(), read...).Val())
		}
	}
	return text.String()
}

// contentOfFile returns every record of a stopped embedded store.
func contentOfFile(t *testing.T, dir string) string {
	t.Helper()
	db, err := bolt.Open(filepath.Join(dir, embedded.FileName), 0o600, &bolt.Options{ReadOnly: true})
	rig.Must(t, err)
	defer db.Close()
	var text strings.Builder
	var read func(*bolt.Bucket) error
	read = func(b *bolt.Bucket) error {
		return b.ForEach(func(key, value []byte) error {
			fmt.Fprintf(&text, "%s %s\n", key, value)
			if b.Bucket(key) != nil {
				return read(b.Bucket(key))
			}
			return nil
		})
	}
	rig.Must(t, db.View(func(tx *bolt.Tx) error { return read(tx.Cursor().Bucket()) }))
	return text.String()
}

// eachStoreWhole runs a test on every store. content returns all that is in it, once the nodes have stopped.
func eachStoreWhole(t *testing.T, test func(t *testing.T, store string, content func() string)) {
	t.Helper()
	rig.EachRedis(t, func(t *testing.T, d rig.Deployment) {
		test(t, d.Store(""), func() string { return contentOfRedis(t, d.Servers...) })
	})
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		dir := t.TempDir()
		test(t, "store embedded "+dir, func() string { return contentOfFile(t, dir) })
	})
}

// wantUnnamed fails with the lines of a text that hold one of the words.
func wantUnnamed(t *testing.T, text string, words ...string) {
	t.Helper()
	for line := range strings.Lines(text) {
		if slices.ContainsFunc(words, func(word string) bool { return strings.Contains(line, word) }) {
			t.Errorf("this is left: %.600q", line)
		}
	}
}

const erasureSite = "api_stripe_webhook /stripe { secret whsec_new }; " + withJWT + `api_admin /admin/*
	api_scraper_guard /scrape { samples 3; min_variation 1; throttle 0s }
	api_limit /shadowed 1 1h { shadow }; api_limit; api_idempotency; api_meter; PROXY`

func TestErasureLeavesNothingThatNamesTheAccount(t *testing.T) {
	eachStoreWhole(t, func(t *testing.T, store string, content func() string) {
		sink := startSink(t, sinkSecret)
		a, b := startPair(t, rig.Config{Store: store, App: sink.option("retries 0"), Site: erasureSite})
		a.Upstream.Drop("/drop")
		sink.answerWith(func(w http.ResponseWriter, events []event) bool {
			rejected := slices.ContainsFunc(events, func(e event) bool {
				return e.Type == "tollgate.operation.unknown"
			})
			if rejected {
				w.WriteHeader(http.StatusBadRequest)
			}
			return rejected
		})
		var session ops.Session
		var key, kept rig.Key
		for id, key := range map[string]*rig.Key{"zebra": &key, "zeb": &kept} {
			*key = a.CreateKey(`{"account": "` + id + `", "role": "admin", "quota": {"amount": 99, "per": "day"}}`)
			a.Admin("POST", "accounts/"+id+"/credits", `{"id": "`+id+`-1", "amount": 100, "note": "for `+id+`"}`).
				Want(200)
			b.Do(request{Key: key.Secret, Idem: "k"}).Want(200)
		}
		a.Admin("PATCH", "accounts/zebra", `{"stripe_customer": "cus_former"}`).Want(200)
		a.Admin("PATCH", "accounts/zebra", `{"name": "Stripy Ltd", "stripe_customer": "cus_private"}`).Want(200)
		a.Admin("PUT", "accounts/zebra/invoices/1", `{"status": "open", "due_at": "2999-01-01T00:00:00Z"}`).Want(200)
		a.Admin("POST", "sessions", `{"account": "zebra", "subject": "zoe@example.com"}`).Want(201).Decode(&session)
		deliver(a, stripeEvent(t, "invoice.paid", daysAgo(1), "in_1", "cus_private", "paid", ""))
		b.Do(request{Method: "PATCH", Path: "/admin/accounts/zeb", Key: key.Secret, Body: `{"name": "Kept"}`}).Want(200)
		b.Do(request{Key: key.Secret, Path: "/drop", Idem: "unknown"}).Want(502)
		bySession := request{Path: "/scrape", Header: []string{"X-Session-Token", session.Token}}
		rig.Eventually(t, "the person is blocked", func() bool { return b.Do(bySession).Status == 429 })
		var other ops.Session
		a.Admin("POST", "sessions", `{"account": "zebra", "subject": "lifted"}`).Want(201).Decode(&other)
		rig.Eventually(t, "another is blocked", func() bool {
			return b.Do(request{Path: "/scrape", Header: []string{"X-Session-Token", other.Token}}).Status == 429
		})
		lifted := abuse.Person("zebra", "lifted").ID()
		b.Admin("DELETE", "blocks/"+lifted, "").Want(200)
		for range 2 {
			b.Do(request{Key: key.Secret, Path: "/shadowed"}).Want(200)
		}
		b.Admin("GET", "shadow/events", "").WantBody("zebra")
		b.Admin("GET", "refusals?account=zebra", "").WantBody("temporarily_blocked")
		rig.Eventually(t, "an event is dead", func() bool { return health(a).Events.Dead == 1 })
		a.Admin("DELETE", "accounts/zebra", "").Want(409).
			WantBody("credits (", "unpaid invoices (1)", "open operations")

		// These are still running, or still in a node's memory, when the account goes.
		sink.Stop()
		b.Do(request{Key: key.Secret}).Want(200)
		release, sent := a.Upstream.Hold("/held"), len(a.Upstream.Deliveries())
		running := []<-chan *rig.Response{
			b.Go(request{Key: key.Secret, Path: "/held"}),
			b.Go(request{Key: key.Secret, Path: "/held", Idem: "held"}),
		}
		a.Upstream.AwaitDeliveries(sent + 2)
		b.Do(bySession).Want(429)
		pending := len(sink.distinct("usage.recorded"))

		a.Tollgate("accounts", "delete", "zebra", "--force")
		a.Do(request{Key: key.Secret}).WantCode(401, "api_key_invalid")
		rig.Eventually(t, "the other node refuses it too", func() bool {
			return b.Do(request{Key: key.Secret}).Status == 401 && b.Do(bySession).Status == 401
		})
		release()
		for _, done := range running {
			(<-done).Want(200)
		}
		deliver(a, stripeEvent(t, "customer.subscription.deleted", daysAgo(0), "sub_1", "cus_private", "canceled", ""))
		a.Admin("DELETE", "accounts/zebra?force=true", "").Want(404)

		sink.Start()
		rig.Equal(t, "subject", sink.await("account.deleted", 1)[0].Subject, "zebra")
		rig.Equal(t, "the pending event came first", len(sink.distinct("usage.recorded")) > pending, true)
		rig.Eventually(t, "all events are gone", func() bool {
			return health(a).Events.Pending+health(a).Events.Dead == 0
		})
		entries := items[audit.Entry](a, "audit?account=zebra")
		rig.Equal(t, "the audit", fmt.Sprint(len(entries), " ", entries[0].Action, " ", entries[0].Account),
			fmt.Sprintf("9 DELETE /accounts/{id} sha256:%x", sha256.Sum256([]byte("zebra"))))
		rig.Equal(t, "another account's retry is a replay", b.Do(request{Key: kept.Secret, Idem: "k"}).Replayed(), true)
		a.Admin("GET", "accounts/zeb/usage", "").WantBody(`"credits":99`)

		export := a.Admin("GET", "export", "").Want(200).Body
		a.Stop()
		if b != a {
			b.Stop()
		}
		stored := content()
		rig.Contains(t, stored, kept.ID)
		wantUnnamed(t, export+stored, "zebra", "Stripy", "cus_private", "cus_former", "zoe@", key.ID, lifted)
	})
}

func TestRequestFromBeforeAnErasureDoesNotTouchTheNextAccount(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "plan default { postpaid }", withJWT+"api_idempotency; api_meter; PROXY")
		token, release := tokenOf(t, "ann"), c.Upstream.Hold("/held")
		c.Do(request{Key: token, Idem: "first"}).Want(200)
		running := c.Go(request{Key: token, Path: "/held"})
		c.Upstream.AwaitDeliveries(2)
		// This one has been let in, and has yet to claim its key.
		upload := c.Dial()
		fmt.Fprintf(upload, "POST / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\n"+
			"Idempotency-Key: slow\r\nExpect: 100-continue\r\nConnection: close\r\nContent-Length: 1\r\n\r\n", token)
		_, err := io.ReadFull(upload, make([]byte, len("HTTP/1.1 100 Continue")))
		rig.Must(t, err)

		c.Admin("DELETE", "accounts/jwt:ann", "").Want(200)
		c.Admin("GET", "accounts/jwt:ann", "").Want(404)
		c.Do(request{Key: token, Idem: "first"}).WantFresh(200)
		release()
		(<-running).Want(200)
		fmt.Fprint(upload, "x")
		answer, _ := io.ReadAll(upload)
		rig.Contains(t, string(answer), "401", "account_inactive")
		c.Upstream.WantDeliveries(3)
		rig.Equal(t, "usage", fmt.Sprint(items[ops.AccountUsage](c, "usage")), "[{jwt:ann default {1 0 0 1 0}}]")
	})
}

func TestErasureSparesWhatIsNotOnlyTheAccounts(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "",
			"api_stripe_webhook /stripe { secret whsec_new }; "+withJWT+"api_billing; api_idempotency; PROXY")
		c.Admin("DELETE", "accounts/acme?force=true", "").Want(409).WantBody("key in the config")
		for _, id := range []string{"acme", "twin"} {
			c.Admin("PUT", "accounts/"+id, `{"stripe_customer": "cus_1"}`).Want(200)
		}
		deliver(c, stripeEvent(t, "invoice.payment_failed", daysAgo(30), "in_1", "cus_1", "open", ""))
		c.Admin("DELETE", "accounts/twin", "").Want(409).WantBody("unpaid invoices")
		c.Admin("DELETE", "accounts/twin?force=true", "").Want(200)
		c.Do(request{Key: acme}).Want(402)

		c.Do(request{Key: tokenOf(t, "only-a-response"), Idem: "k"}).Want(200)
		c.Admin("DELETE", "accounts/jwt:only-a-response", "").Want(200)
		wantUnnamed(t, c.Admin("GET", "export", "").Body, "twin", `"operation"`)

		key := c.CreateKey(`{"account": "twin"}`)
		c.Do(request{Key: key.Secret, Idem: "k"}).WantFresh(200)
		c.Admin("POST", "accounts/twin/credits", `{"id": "1", "amount": 1}`).Want(200)
	})
}
