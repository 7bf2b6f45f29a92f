//go:build upgrade

package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var newFixtures = flag.String("new-fixtures", "", "the directory in testdata/formats for the fixtures of -released")

// fixtureWriter has a release's own binary write its fixtures.
type fixtureWriter struct {
	t  *testing.T
	to string
	// seed is an export of what no route lets last for over a year: operations, and a session.
	seed  string
	facts fixtureFacts
}

func TestWriteFixtures(t *testing.T) {
	rig.Equal(t, "-released and -new-fixtures are given", *released != "" && *newFixtures != "", true)
	awayFromMidnight()
	w := &fixtureWriter{t: t, to: filepath.Join("testdata/formats", *newFixtures)}
	rig.Must(t, os.Mkdir(w.to, 0o750)) // which fails for fixtures that are there
	w.facts.WrittenAt = time.Now().UTC().Truncate(time.Second)
	w.seed, w.facts.Session = w.makeSeed()
	w.writeKilled(w.writeEmbedded())
	w.writeRedis()
	facts, err := json.Marshal(w.facts)
	rig.Must(t, err)
	w.save("facts.json", append(facts, '\n'))
}

// save compresses a file whose name says so.
func (w *fixtureWriter) save(name string, data []byte) {
	if strings.HasSuffix(name, ".gz") {
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, err := packer.Write(data)
		rig.Must(w.t, errors.Join(err, packer.Close()))
		data = packed.Bytes()
	}
	name = filepath.Join(w.to, name)
	rig.Must(w.t, errors.Join(os.MkdirAll(filepath.Dir(name), 0o750), os.WriteFile(name, data, 0o600)))
}

// start starts the release, with more lines in the global option.
func (w *fixtureWriter) start(store, app string) *rig.Caddy {
	c := newFixtureNode(w.t, store)
	c.Config.App += app
	c.Program = *released
	c.Upstream.Drop("/lost/")
	c.Upstream.Hold("/running")
	c.Upstream.Hold("/lapsing")
	c.Upstream.HandleFunc("/failing", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(500) })
	c.Start()
	return c
}

func (w *fixtureWriter) makeSeed() (export, session string) {
	c := w.start(rig.Embedded, acmeKey)
	grant(c, 100)
	c.Do(keyed("/lasting", `{"amount": 5}`)).WantFresh(200)
	c.Do(keyed("/lost/lasting", "{}")).Want(502)
	c.Do(keyed("/lost/resolved", "{}")).Want(502)
	var made struct{ Token string }
	c.Admin("POST", "sessions", `{"account": "acme", "subject": "user-7"}`).Want(201).Decode(&made)

	expiry := regexp.MustCompile(`"expires_at":"20`)
	var lines []string
	for _, line := range strings.Split(c.Tollgate("export"), "\n") {
		if strings.HasPrefix(line, `{"operation"`) || strings.Contains(line, `"table":"sessions"`) {
			lines = append(lines, expiry.ReplaceAllString(line, `"expires_at":"21`))
		}
	}
	return exportOf(lines...), made.Token
}

// outside returns the options of sinks and of a Stripe that take nothing, so that all stays in the store.
func (w *fixtureWriter) outside() string {
	down, rejecting := startSink(w.t, sinkSecret), startSink(w.t, sinkSecret)
	down.Stop()
	rejecting.answerWith(func(w http.ResponseWriter, _ []event) bool {
		w.WriteHeader(422)
		return true
	})
	rejecting.HandleFunc("/v1/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, `{"error": {"message": "No active meter has that event name."}}`, 400)
	})
	return down.option("name books") +
		rejecting.option("name patient; types account.deleted; retries 20") +
		rejecting.option("name hasty; types account.deleted; retries 0") +
		"stripe { api_key rk_test_1; api_url http://" + rejecting.Addr + "; meter calls; report_every 1s }; "
}

// populate returns a node that has stored all that both stores keep, and has then stopped cleanly.
func (w *fixtureWriter) populate(store string) *rig.Caddy {
	c := w.start(store, w.outside())
	c.Admin("POST", "import", w.seed).Want(200)
	w.addAccounts(c)
	w.addSubscriber(c)
	w.addTraffic(c)
	c.Admin("DELETE", "accounts/erased?force=true", "").Want(200)
	rig.Eventually(w.t, "all that is written in the background is there", func() bool {
		export := c.Admin("GET", "export", "").Body
		return strings.Contains(export, `"lane":"retrying"`) && strings.Contains(export, `"lane":"dead"`) &&
			strings.Contains(c.Admin("GET", "stripe/reports", "").Body, `"rejected"`) &&
			strings.Contains(c.Admin("GET", "shadow/events", "").Body, "/shadowed")
	})
	c.Stop()
	return c
}

func (w *fixtureWriter) addAccounts(c *rig.Caddy) {
	keys := "key,account,active\nsk_live_old,acme,f\nsk_live_doomed,acme,t\n"
	for _, account := range []string{"acme", "debtor", "unpaid", "subscriber", "suspended", "erased", leaver} {
		keys += fmt.Sprintf("sk_live_%s,%[1]s,t\n", account)
	}
	_, err := c.Pipe(keys, "tollgate", "keys", "import")
	rig.Must(w.t, err)
	c.Admin("PATCH", "accounts/acme", `{"plan": "prepaid", "name": "Ácme", "metadata": {"tier": "gold"}}`).Want(200)
	c.Admin("POST", "accounts/acme/credits", `{"id": "order-1", "amount": 1000000000000001, "note": "by wire"}`).
		Want(200)
	c.Admin("PUT", "accounts/debtor/invoices/in-1", `{"status": "open", "due_at": "2020-01-31T00:00:00Z"}`).Want(200)
	c.Admin("PATCH", "accounts/suspended", `{"suspended": true}`).Want(200)
	c.Admin("PATCH", "accounts/unpaid", `{"stripe_customer": "cus_unpaid"}`).Want(200)
	c.Admin("PATCH", "accounts/erased", `{"stripe_customer": "cus_erased"}`).Want(200)
	deliver(c, stripeEvent(w.t, "invoice.payment_failed", daysAgo(30), "in_1", "cus_unpaid", "open", ""))
	c.CreateKey(`{"account": "acme", "type": "publishable", "name": "shop", "role": "shopper", "scopes": ["read"],
		"limits": [{"requests": 5, "window": "1m"}], "expires_at": "2099-01-01T00:00:00Z", "metadata": {"site": "shop"},
		"allowed_ips": ["192.0.2.0/24"], "allowed_origins": ["https://shop.example.com"]}`)
	_, cookie, _ := strings.Cut(c.SignIn("accounts/acme/portal_link").Cookie, "=")
	_, link := c.Link("console_link")
	for _, token := range []string{cookie, link} {
		id, _, _ := strings.Cut(token, ".")
		w.facts.SignIns = append(w.facts.SignIns, id)
	}

	c.Admin("POST", "blocks", `{"kind": "agent", "value": "badbot"}`).Want(201)
	c.Admin("POST", "blocks", `{"kind": "ip", "value": "192.0.2.0/24", "ttl": "366d"}`).Want(201)
	var lifted struct{ ID string }
	c.Admin("POST", "blocks", `{"kind": "agent", "value": "goodbot"}`).Want(201).Decode(&lifted)
	c.Admin("DELETE", "blocks/"+lifted.ID, "").Want(200)
	c.Admin("PUT", "shadow", `{"enabled": false}`).Want(200)
}

// addSubscriber uses a cycle's quota of 14, the 7 credits that a refund has left, and 7 of a spend limit of 14.
func (w *fixtureWriter) addSubscriber(c *rig.Caddy) {
	const until2099 = 4070908800
	c.Admin("PATCH", "accounts/subscriber", `{"stripe_customer": "cus_subscriber", "spend_limit": 14}`).Want(200)
	period := fmt.Sprintf(`, "current_period_start": %d, "current_period_end": %d`, daysAgo(1), until2099)
	items := `, "items": {"data": [{"price": {"id": "price_pro"}}]}`
	deliver(c, stripeEvent(w.t, "customer.subscription.updated", daysAgo(1), "sub_1", "cus_subscriber", "active",
		period+items))
	payment := func(kind, members string) string {
		return fmt.Sprintf(`{"type": %q, "created": %d, "livemode": true, "data": {"object": {"payment_intent": "pi_1",
			"currency": "usd", %s}}}`, kind, time.Now().Unix(), members)
	}
	deliver(c,
		payment("checkout.session.completed", `"id": "cs_1", "mode": "payment", "payment_status": "paid",
			"amount_total": 1000, "metadata": {"tollgate_account": "subscriber", "tollgate_credits": "10"}`),
		payment("charge.refunded", `"amount": 1000, "amount_refunded": 300`),
		payment("charge.dispute.closed", `"id": "dp_1", "amount": 700, "status": "won"`))
	for range 4 {
		c.Do(request{Path: "/charges", Key: "sk_live_subscriber"}).Want(200)
	}
}

// addTraffic charges acme for three requests.
func (w *fixtureWriter) addTraffic(c *rig.Caddy) {
	c.Do(keyed("/charges", `{"amount": 5}`)).WantFresh(200)
	c.Do(keyed("/lost/recent", "{}")).Want(502)
	c.Do(keyed("/failing", "{}")).Want(500)

	capped := c.CreateKey(`{"account": "acme", "quota": {"amount": 14, "per": "month"}}`)
	c.Do(request{Path: "/charges", Key: capped.Secret}).Want(200)
	c.Admin("POST", "keys/"+capped.ID+"/rotate", "").Want(201).Decode(&capped)
	c.Do(request{Path: "/charges", Key: capped.Secret}).Want(200)
	c.Do(request{Path: "/charges", Key: capped.Secret}).Want(402)
	sandbox := c.CreateKey(`{"account": "acme", "environment": "sandbox"}`)
	c.Do(request{Path: "/charges", Key: sandbox.Secret}).Want(200)

	c.Do(request{Key: "sk_live_stranger"}).Want(401)
	for _, path := range []string{"/yearly", "/shadowed", "/shadowed", "/scraped"} {
		c.Do(request{Path: path, Key: acme}).Want(200)
	}
}

func (w *fixtureWriter) writeEmbedded() (file []byte) {
	dir := w.t.TempDir()
	w.populate("store embedded " + dir)
	c := w.start("store embedded "+dir, "")
	w.save("embedded.jsonl.gz", []byte(c.Tollgate("export")))
	c.Stop()
	file = readFile(w.t, filepath.Join(dir, embedded.FileName))
	w.save(embedded.FileName+".gz", file)
	return file
}

// lastChanges leaves a request running, and has a charge, a response and a revocation acknowledged.
func (w *fixtureWriter) lastChanges(c *rig.Caddy) {
	before := len(c.Upstream.Deliveries())
	c.Go(keyed("/running", "{}"))
	c.Upstream.AwaitDeliveries(before + 1)
	c.Do(keyed("/charges/last", "{}")).WantFresh(200)
	unknown := unknownOperations(c)
	at := slices.IndexFunc(unknown, func(op ops.Operation) bool { return op.Path == "/lost/resolved" })
	c.Admin("PUT", fmt.Sprint("operations/", unknown[at].ID), `{"status": 201, "body": "resolved"}`).Want(200)
	c.Do(request{Path: "/whoami", Key: "sk_live_doomed"}).Want(200)
	c.Admin("DELETE", "keys/"+c.Upstream.Last().Header.Get("Tollgate-Key-Id"), "").Want(200)
}

// writeKilled tries until the kill comes before a checkpoint, and in the middle of an erasure.
func (w *fixtureWriter) writeKilled(stopped []byte) {
	for range 100 {
		dir := w.t.TempDir()
		file, log := filepath.Join(dir, embedded.FileName), filepath.Join(dir, embedded.LogName)
		rig.Must(w.t, os.WriteFile(file, stopped, 0o600))
		c := w.start("store embedded "+dir, "")
		started := readFile(w.t, file)
		w.lastChanges(c)
		export := c.Admin("GET", "export", "").Want(200).Body
		go c.Admin("DELETE", "accounts/"+leaver, "")
		for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); {
			if bytes.Contains(readFile(w.t, log), []byte("erasures")) {
				break
			}
		}
		c.Kill()
		logged := readFile(w.t, log)
		if bytes.Equal(readFile(w.t, file), started) && bytes.Count(logged, []byte("erasures")) == 1 {
			w.save("killed/"+embedded.FileName+".gz", started)
			w.save("killed/"+embedded.LogName+".gz", logged)
			w.save("killed.jsonl.gz", []byte(export))
			return
		}
	}
	w.t.Fatal("no kill came at the right moment")
}

func (w *fixtureWriter) writeRedis() {
	dir := w.t.TempDir()
	store, server := storeIn(w.t, "redis", dir)
	makeLasting := func() {
		for _, key := range server.Client.Keys(w.t.Context(), "*").Val() {
			if server.Client.PTTL(w.t.Context(), key).Val() > 0 {
				server.Do("pexpire", key, century.Milliseconds())
			}
		}
	}
	first := w.populate(store)
	first.Start()
	before := len(first.Upstream.Deliveries())
	first.Go(request{Path: "/lapsing", Key: acme})
	first.Upstream.AwaitDeliveries(before + 1)
	rig.Eventually(w.t, "the node has the relays' leases", func() bool {
		return len(server.Client.Keys(w.t.Context(), "*}:relay:*").Val()) == 4
	})
	first.Kill()
	makeLasting()

	c := w.start(store, "")
	rig.Eventually(w.t, "the hold has lapsed", func() bool { return usage(c).Held == 0 })
	w.lastChanges(c)
	server.Do("acl", "setuser", "default", "-unlink") // so that the erasure stays unfinished
	c.Admin("DELETE", "accounts/"+leaver, "").Want(503)
	w.save("redis.jsonl.gz", []byte(c.Tollgate("export")))
	c.Kill()
	makeLasting()
	server.Do("save")
	w.save("dump.rdb.gz", readFile(w.t, filepath.Join(dir, "dump.rdb")))
}
