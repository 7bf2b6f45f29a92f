package e2e

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// business is a Caddy whose sink is down, so that its events stay pending.
type business struct {
	*rig.Caddy
	sink *sink
}

func newBusiness(t *testing.T, store string) business {
	t.Helper()
	sink := startSink(t, sinkSecret)
	sink.Stop()
	c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
		Store: store,
		App: "plan pro { quota 0 month }; " +
			sink.option("name books; types usage.recorded operation.completed operation.unknown key.created"),
		Site: "api_guard; api_stripe_webhook /stripe { secret whsec_new }; " +
			"api_auth { session { cookie s } }; api_billing; " +
			"api_idempotency { ttl 1h }; api_meter /charges* 7; PROXY",
	})
	c.Upstream.Drop("/charges/lost")
	return business{c, sink}
}

func startBusiness(t *testing.T, store string) business {
	t.Helper()
	b := newBusiness(t, store)
	b.Start()
	return b
}

// populate stores one of everything but a session.
func (b business) populate(t *testing.T) {
	t.Helper()
	const keys = "key,account,active\n" + acme + ",acme,t\n" +
		"sk_live_old,acme,f\nsk_live_debtor,debtor,t\nsk_live_unpaid,stripe,t"
	_, err := b.Pipe(keys, "tollgate", "keys", "import")
	rig.Must(t, err)
	b.Admin("PATCH", "accounts/acme", `{"plan": "pro", "name": "Ácme"}`).Want(200)
	b.Admin("POST", "accounts/acme/credits", `{"id": "order-1", "amount": 1000000000000001}`).Want(200)
	b.Admin("PUT", "accounts/debtor/invoices/in-1", `{"status": "open", "due_at": "2020-01-31T00:00:00Z"}`).Want(200)
	b.Admin("PATCH", "accounts/stripe", `{"stripe_customer": "cus_2"}`).Want(200)
	deliver(b.Caddy, stripeEvent(t, "invoice.payment_failed", daysAgo(30), "in_1", "cus_2", "open", ""))
	b.Admin("POST", "blocks", `{"kind": "agent", "value": "badbot"}`).Want(201)
	b.Admin("PUT", "shadow", `{"enabled": false}`).Want(200)
	b.Do(keyed("/charges", `{"amount": 5}`)).WantFresh(200)
	b.Do(keyed("/charges/lost", "{}")).Want(502)
}

// wantPopulated checks, as callers and operators would, for all that populate stored.
func (b business) wantPopulated(t *testing.T, session string) {
	t.Helper()
	retried := b.Do(keyed("/charges", `{"amount": 5}`)).Want(200).WantBody(`{"id":1}`)
	rig.Equal(t, "a retry is a replay", retried.Replayed(), true)
	b.Do(keyed("/charges", `{"amount": 6}`)).Want(422)
	b.Do(keyed("/charges/lost", "{}")).WantCode(409, "idempotency_outcome_unknown")
	b.Do(request{Key: "sk_live_old"}).WantCode(401, "api_key_revoked")
	b.Do(request{Key: "sk_live_debtor"}).Want(402)
	b.Do(request{Key: "sk_live_unpaid"}).Want(402)
	b.Do(request{Key: acme, Header: []string{"User-Agent", "BadBot"}}).Want(403)
	b.Upstream.WantDeliveries(0)
	b.Do(request{Header: []string{"Cookie", "s=" + session}}).Want(200)
	b.Admin("POST", "accounts/acme/credits", `{"id": "order-1", "amount": 1000000000000001}`).
		WantBody(`"credits":999999999999994,"held":0`)
	rig.Equal(t, "unknown operations", len(unknownOperations(b.Caddy)), 1)
	rig.Equal(t, "pending events", health(b.Caddy).Events.Pending, 3)
	var keys struct{ Items []rig.Key }
	b.Admin("GET", "keys?account=acme", "").Decode(&keys)
	b.Admin("GET", "keys/"+keys.Items[1].ID, "").Want(200)
}

// contentOf returns an export's items in order, without what reading it or trying it changes.
func contentOf(export string) string {
	expiry := regexp.MustCompile(`("operation":.*?"expires_at":"\d{4})[^"]*`)
	lines := strings.Split(strings.TrimSpace(expiry.ReplaceAllString(export, "$1")), "\n")
	lines = slices.DeleteFunc(lines[1:len(lines)-1], func(line string) bool {
		return strings.Contains(line, `"table":"key_uses"`) || strings.Contains(line, `"action":"POST /import"`)
	})
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func TestMoveFromEmbeddedToClusterAndBack(t *testing.T) {
	t.Parallel()
	awayFromMidnight()
	from := startBusiness(t, rig.Embedded)
	from.populate(t)
	var session struct{ Token string }
	from.Admin("POST", "sessions", `{"account": "acme", "subject": "user-7"}`).Want(201).Decode(&session)
	file := filepath.Join(t.TempDir(), "backup.jsonl")
	rig.Contains(t, from.Tollgate("export", file, "--json"), `"keys": 4`, `"operations": 2`, `"events": 3`)
	original := string(readFile(t, file))
	rig.Lacks(t, original, acme, session.Token)
	info, err := os.Stat(file)
	rig.Must(t, err)
	rig.Equal(t, "mode", info.Mode(), 0o600)

	for _, store := range []string{rig.StartCluster(t).Store(""), rig.Embedded} {
		to := startBusiness(t, store)
		to.Do(request{Key: acme}).Want(401)
		rig.Contains(t, to.Tollgate("import", file, "--json"), `"written": true`)
		rig.Contains(t, to.Tollgate("import", file, "--json"), `"written": false`)
		to.wantPopulated(t, session.Token)
		wantBooks(t, to.Caddy, 7, 999999999999994)
		to.Tollgate("export", file)
		rig.Equal(t, "content", contentOf(string(readFile(t, file))), contentOf(original))
		_, err := to.Exec("tollgate", "import", file)
		rig.Fails(t, err, "import into an empty one")

		to.sink.Start()
		rig.Equal(t, "cost", to.sink.await("usage.recorded", 1)[0].Data.Cost, 7)
		to.Do(keyed("/charges/new", "{}")).WantFresh(200)
		wantBooks(t, to.Caddy, 14, 999999999999987)
	}
}

func TestBadExportIsRefusedBeforeAnythingIsWritten(t *testing.T) {
	t.Parallel()
	from, to := startBusiness(t, rig.Embedded), startBusiness(t, rig.Embedded)
	from.populate(t)
	export := from.Tollgate("export")
	lines := strings.SplitAfter(export, "\n")
	sealed := func(item string) string {
		content := lines[0] + item + "\n"
		return content + fmt.Sprintf(`{"sha256":"%x"}`, sha256.Sum256([]byte(content)))
	}
	for bad, cause := range map[string]string{
		"":                                       "cut short",
		export[:len(export)/2]:                   "cut short",
		strings.Join(lines[:len(lines)-2], ""):   "cut short",
		lines[0] + strings.Join(lines[2:], ""):   "checksum",
		strings.Replace(export, "94,", "95,", 1): "checksum",
		export + export:                          "after its end",
		"key,account\n":                          "does not start as one",
		strings.Replace(export, ":1,", ":2,", 1): "format version 2",

		sealed(`{"document":{"table":"meta","name":"format","value":2}}`):     `the table "meta"`,
		sealed(`{"ledger":{"account":"a","usage":{"0":{"quota":1}}}}`):        "usage of the period 0",
		sealed(`{"key_usage":{"account":"a","counts":{"20300101u":1}}}`):      `the count "20300101u"`,
		sealed(`{"key_usage":{"account":"a","counts":{"20300101xkey_a":1}}}`): `the count "20300101xkey_a"`,
	} {
		_, err := to.Pipe(bad, "tollgate", "import")
		rig.Fails(t, err, cause, "Nothing was imported")
	}
	rig.Equal(t, "content", contentOf(to.Tollgate("export")), "")
	to.Admin("POST", "import", strings.ReplaceAll(export, "\n", "\r\n")).Want(200)
}

func TestImportThatBrokeOffIsFinishedByAnother(t *testing.T) {
	t.Parallel()
	awayFromMidnight()
	from, server := startBusiness(t, rig.Embedded), rig.StartRedis(t)
	from.populate(t)
	export, to := from.Tollgate("export"), startBusiness(t, server.Store())
	server.Do("acl", "setuser", "default", "-xadd")
	to.Admin("POST", "import", export).Want(503).WantBody("the same import again")
	to.Do(request{Key: acme}).Want(401)
	to.Admin("POST", "import", startBusiness(t, rig.Embedded).Tollgate("export")).
		Want(409).WantBody("a part of another export")
	server.Do("acl", "setuser", "default", "+xadd")
	to.Admin("POST", "import", export).Want(200)
	rig.Equal(t, "content", contentOf(to.Tollgate("export")), contentOf(export))
}

func TestFailedExportLeavesTheLastOneInPlace(t *testing.T) {
	t.Parallel()
	server, file := rig.StartRedis(t), filepath.Join(t.TempDir(), "backup.jsonl")
	c := startBusiness(t, server.Store())
	c.Tollgate("export", file)
	last := string(readFile(t, file))
	server.Kill()
	_, err := c.Exec("tollgate", "export", file)
	rig.Fails(t, err, "The store failed")
	rig.Equal(t, "the file", string(readFile(t, file)), last)
}

// books is what an export says of one account.
type books struct{ credits, used, responses, completions, charges, keys, activeKeys, keyEvents int64 }

func booksIn(t *testing.T, export string) (b books) {
	t.Helper()
	for line := range strings.Lines(export) {
		var item backup.Item
		rig.Must(t, json.Unmarshal([]byte(line), &item))
		switch {
		case item.Ledger != nil:
			b.credits = item.Ledger.Credits
			for period, usage := range item.Ledger.Usage {
				if period.Month() > 9999 { // a day
					b.used += usage.Credits
				}
			}
		case item.Operation != nil && len(item.Operation.Response) > 0:
			b.responses++
		case item.Event != nil && item.Event.Entry.Type != outbox.CreditsGranted:
			counts := map[outbox.Type]*int64{
				outbox.OperationCompleted: &b.completions,
				outbox.UsageRecorded:      &b.charges,
				outbox.KeyCreated:         &b.keyEvents,
			}
			*counts[item.Event.Entry.Type]++
		case item.Document != nil && item.Document.Table == "keys":
			b.keys++
			if !strings.Contains(line, "expires_at") {
				b.activeKeys++
			}
		}
	}
	return b
}

func TestExportUnderLoadIsConsistent(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		const granted = 1_000_000_000
		c := startBusiness(t, store)
		grant(c.Caddy, granted)
		payer, rotated := c.CreateKey(`{"account": "acme"}`), c.CreateKey(`{"account": "acme"}`)
		ctx, stop := context.WithTimeout(t.Context(), time.Minute)
		var load sync.WaitGroup
		for client := range 4 {
			load.Go(func() {
				for i := 0; ctx.Err() == nil; i++ {
					c.Do(request{Path: "/charges", Key: payer.Secret, Idem: fmt.Sprint(client, "-", i)})
				}
			})
		}
		load.Go(func() {
			for ctx.Err() == nil {
				_ = json.Unmarshal([]byte(c.Admin("POST", "keys/"+rotated.ID+"/rotate", "").Body), &rotated)
			}
		})
		defer load.Wait()
		defer stop()
		c.Upstream.AwaitDeliveries(20)
		for range 3 {
			got := booksIn(t, c.Admin("GET", "export", "").Want(200).Body)
			n := max(got.responses, 1)
			rig.Equal(t, "the books", got, books{granted - 7*n, 7 * n, n, n, n, got.keys, 2, got.keys})
		}
	})
}

func TestExportFailsWhileASlotMoves(t *testing.T) {
	t.Parallel()
	cluster := rig.StartCluster(t)
	c := startBusiness(t, cluster.Store(""))
	cluster.Servers[0].Do("cluster", "setslot", 0, "migrating", cluster.Servers[1].Do("cluster", "myid").Val())
	c.Admin("GET", "export", "").Want(503).WantBody("a slot moved")
	cluster.Servers[0].Do("cluster", "setslot", 0, "stable")
	c.Admin("GET", "export", "").Want(200)
}
