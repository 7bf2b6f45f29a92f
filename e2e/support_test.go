package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// startPair returns two nodes on a store, or the same one twice if that is embedded.
func startPair(t *testing.T, config rig.Config) (a, b *rig.Caddy) {
	t.Helper()
	awayFromMidnight()
	if strings.HasPrefix(config.Store, rig.Embedded) {
		a = startFleet(t, 1, config)[0]
		return a, a
	}
	fleet := startFleet(t, 2, config)
	return fleet[0], fleet[1]
}

func TestAccountsAreFoundEvenWithNoRecord(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "plan default { postpaid }", withJWT+"api_billing; api_meter; PROXY")
		c.Admin("PUT", "accounts/a1", `{"name": "École Macmeadow", "stripe_customer": "cus_Xy1"}`).Want(200)
		c.Admin("PUT", "accounts/jwt:acme-bob", `{"name": "Bob"}`).Want(200)
		for _, subject := range []string{"ACME-ann", "acme-bob", "carl"} {
			c.Do(request{Key: tokenOf(t, subject)}).Want(200)
		}
		for q, want := range map[string]string{
			"acme":       "a1=École Macmeadow acme= jwt:ACME-ann= jwt:acme-bob=Bob",
			"%C3%A9cole": "a1=École Macmeadow",
			"cus_Xy1":    "a1=École Macmeadow",
			"*":          "",
		} {
			var found []string
			for _, a := range items[ops.Account](c, "accounts?limit=1&q="+q) {
				found = append(found, a.ID+"="+a.Name)
			}
			rig.Equal(t, q, strings.Join(found, " "), want)
		}
		rig.Contains(t, c.Tollgate("accounts", "find", "carl", "--csv"), "\njwt:carl,,,yes,no")
		c.Admin("GET", "accounts/jwt:carl", "").Want(200).WantBody(`"created_at":null`)
		c.Tollgate("accounts", "suspend", "jwt:carl")
		c.Do(request{Key: tokenOf(t, "carl")}).Want(402)
		c.Admin("PATCH", "accounts/jwt:nobody", `{"suspended": true}`).Want(404)
	})
}

func TestRefusalIsFoundFromAnyNodeThroughAFlood(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		a, b := startPair(t, rig.Config{
			Store: store,
			App:   "key flood sk_live_flood",
			Site:  "api_auth; api_require /admin { role admin }; api_limit 2 1h { by account }; PROXY",
		})
		key, revoked := a.CreateKey(`{"account": "acme"}`), a.CreateKey(`{"account": "acme"}`)
		a.Admin("DELETE", "keys/"+revoked.ID, "").Want(200)
		found := func(resp *rig.Response) string {
			var records []refusal.Record
			rig.Eventually(t, "the refusal is listed", func() bool {
				records = items[refusal.Record](b, "refusals?request_id="+resp.Header.Get("X-Request-Id"))
				return len(records) > 0
			})
			r := records[0]
			return fmt.Sprintf("%d %d %s %s %s %s %s %s %t",
				len(records), r.Status, r.Code, r.Account, r.KeyID, r.IP, r.Method, r.Path,
				time.Since(r.Time) < time.Minute)
		}
		early, anonymous := a.Do(request{Method: "PUT", Path: "/admin?token=hidden", Key: key.Secret}), a.Do(request{})
		began := time.Now()
		for range 15 {
			rig.AtOnce(40, func(i int) *rig.Response {
				return a.Do(request{Key: []string{"sk_live_flood", "sk_live_wrong"}[i%2]})
			})
		}
		most := 101 + int(time.Since(began).Seconds())
		late := a.Do(request{Key: revoked.Secret})

		rig.Equal(t, "before the flood", found(early), "1 403 forbidden acme "+key.ID+" 127.0.0.1 PUT /admin true")
		rig.Equal(t, "from the same address", found(anonymous), "1 401 credentials_missing   127.0.0.1 GET / true")
		rig.Equal(t, "after it", found(late), "1 401 api_key_revoked acme "+revoked.ID+" 127.0.0.1 GET / true")
		if n := len(items[refusal.Record](b, "refusals?limit=30&account=flood")); n < 100 || n > most {
			t.Errorf("%d of a flood of 298 are kept", n)
		}
		listed := b.Tollgate("refusals", "--account", "acme", "--csv")
		rig.Equal(t, "the latest is first", strings.Contains(strings.Split(listed, "\n")[1], "api_key_revoked"), true)
		rig.Contains(t, listed, "needs the role admin")
		rig.Lacks(t, b.Tollgate("refusals", "--json"), "hidden", "sk_live_")
	})
}

func TestEachChangeIsAuditedOnceWithWhoMadeIt(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_admin /admin/*; api_limit; api_idempotency; PROXY")
		c.Upstream.Drop("/drop/")
		admin := c.CreateKey(`{"account": "staff", "role": "admin"}`)
		change := func(method, path, body string) *rig.Response {
			return c.Do(request{Method: method, Path: "/admin/" + path, Key: admin.Secret, Body: body})
		}
		var key, successor, block rig.Key
		var session ops.Session
		change("POST", "keys", `{"account": "acme"}`).Want(201).Decode(&key)
		change("POST", "keys/"+key.ID+"/rotate", `{"overlap": "1h"}`).Want(201).Decode(&successor)
		for range 2 { // a repeat changes nothing
			change("POST", "accounts/acme/credits", `{"id": "goodwill", "amount": 5, "note": "sorry"}`).Want(200)
			change("PATCH", "accounts/acme", `{"name": "Acme"}`).Want(200)
			change("DELETE", "keys/"+key.ID, "").Want(200)
		}
		change("POST", "accounts/acme/credits", `{"id": "goodwill", "amount": 6}`).Want(409)
		change("PATCH", "accounts/acme", `{"plan": "none"}`).Want(400)
		change("POST", "sessions", `{"account": "acme", "subject": "ann"}`).Want(201).Decode(&session)
		change("DELETE", "sessions/"+session.ID, "").Want(200)
		change("DELETE", "limits?key="+successor.ID, "").Want(200)
		c.Do(keyed("/drop/1", ""))
		change("PUT", "operations/"+unknownOperations(c)[0].ID,
			`{"status": 200, "body": "a secret", "headers": {"X-Token": "a secret"}}`).Want(200)
		c.Do(keyed("/drop/2", ""))
		change("DELETE", "operations/"+unknownOperations(c)[0].ID, "").Want(200)
		change("POST", "blocks", `{"kind": "agent", "value": "bot"}`).Want(201).Decode(&block)

		var actions []string
		ofAcme := items[audit.Entry](c, "audit?account=acme&limit=2")
		for _, e := range ofAcme {
			actions = append(actions, e.Action)
			rig.Equal(t, "actor", fmt.Sprint(e.Actor.Via, e.Actor.Account, e.Actor.KeyID, e.Actor.IP),
				"api_adminstaff"+admin.ID+"127.0.0.1")
		}
		rig.Equal(t, "actions", strings.Join(actions, ", "),
			"DELETE /operations/{id}, PUT /operations/{id}, DELETE /limits, DELETE /sessions/{id}, "+
				"POST /sessions, DELETE /keys/{id}, PATCH /accounts/{id}, "+
				"POST /accounts/{id}/credits, POST /keys/{id}/rotate, POST /keys")
		all := items[audit.Entry](c, "audit?limit=5")
		rig.Equal(t, "all, the first and the last", fmt.Sprint(len(all), " ", all[11].Actor.Via, " ", all[0].Target),
			"12 admin_endpoint "+block.ID)
		printed := c.Tollgate("audit", "--csv")
		rig.Contains(t, printed, "goodwill", "sorry", key.ID+" > "+successor.ID)
		rig.Lacks(t, printed+c.Tollgate("audit", "--json"),
			key.Secret, successor.Secret, session.Token, admin.Secret, "a secret")

		moved := start(t, rig.Embedded, "PROXY")
		moved.Admin("POST", "import", c.Admin("GET", "export", "").Body).Want(200)
		rig.Equal(t, "after a move", fmt.Sprint(items[audit.Entry](moved, "audit?account=acme")), fmt.Sprint(ofAcme))

		c.Config.App += "audit_retention 1ms"
		rig.Must(t, c.Reload())
		kept := len(items[audit.Entry](c, "audit")) + len(items[audit.Entry](c, "audit?account=acme"))
		rig.Equal(t, "past the retention", kept, 0)
	})
}

func TestFullRedisStillTakesARevocationWithItsAudit(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := start(t, server.Store(), "api_limit; PROXY")
	key := c.CreateKey(`{"account": "initech"}`)
	server.Do("config", "set", "maxmemory", 1)
	c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
	c.Admin("DELETE", "limits?account=initech", "").Want(200)
	rig.Equal(t, "entries", len(items[audit.Entry](c, "audit?account=initech")), 3)

	// An erasure begins, and has to wait for room to rewrite the audit.
	c.Admin("DELETE", "accounts/initech", "").Want(503).WantBody("has begun")
	server.Do("config", "set", "maxmemory", 0)
	rig.Eventually(t, "it is finished by itself", func() bool {
		return !strings.Contains(contentOfRedis(t, server), "initech")
	})
}

func TestUnknownOutcomeIsGivenItsAnswerAndChargedOnce(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		sink := startSink(t, sinkSecret)
		a, b := startPair(t, rig.Config{
			Store: store, App: sink.option(""), Site: "api_auth; api_idempotency; api_meter; PROXY",
		})
		a.Upstream.Drop("/drop")
		grant(a, 2)
		a.Do(keyed("/drop", "{}")).Want(502)
		id := unknownOperations(b)[0].ID
		for body, want := range map[string]string{
			`{"body": "x"}`:                                  "status must be",
			`{"status": 204, "body": "x"}`:                   "has no body",
			`{"status": 200, "cost": -1}`:                    "cost must be",
			`{"status": 200, "headers": {"A": "b\r\nC: d"}}`: "a header cannot",
			`{"status": 200, "headers": {"A": 1}}`:           "list of texts",
			`{"status": 200, "body": {}}`:                    "body cannot be",
		} {
			b.Admin("PUT", "operations/"+id, body).Want(400).WantBody(want)
		}
		answer := `{
			"status": 201,
			"headers": {"location": "/charges/7", "Link": ["a", "b"], "Content-Length": "99"},
			"body": "{\"id\":7}",
			"cost": 3
		}`
		tally := rig.Tally(rig.AtOnce(6, func(i int) *rig.Response {
			return []*rig.Caddy{a, b}[i%2].Admin("PUT", "operations/"+id, answer)
		}))
		rig.Equal(t, "answers to six at once", fmt.Sprint(tally), "map[200:1 409:5]")

		resp := a.Do(keyed("/drop", "{}")).Want(201).
			WantHeader("Location", "/charges/7").WantHeader("Link", "a", "b").
			WantHeader("Content-Type", "application/json")
		rig.Equal(t, "the replay", fmt.Sprint(resp.Replayed(), resp.Body), `true{"id":7}`)
		a.Do(keyed("/drop", "[]")).Want(422)
		a.Upstream.WantDeliveries(1)
		wantBooks(t, a, 3, -1)
		rig.Contains(t, a.Tollgate("usage", "acme", "--by", "key", "--csv"), "\nacme,key_", ",,3,0\n")
		rig.Equal(t, "unknown", len(unknownOperations(a)), 0)
		sink.await("operation.completed", 1)
		rig.Equal(t, "cost", sink.await("usage.recorded", 1)[0].Data.Cost, 3)

		grant(a, 5)
		a.Do(request{Path: "/drop", Key: acme, Idem: "second"}).Want(502)
		b.Tollgate("operations", "put", unknownOperations(b)[0].ID,
			"--status", "200", "--body", "done", "--header", "X-A: b")
		a.Do(request{Path: "/drop", Key: acme, Idem: "second"}).Want(200).WantBody("done").WantHeader("X-A", "b")
		wantBooks(t, a, 3, 4)
		b.Admin("PUT", "operations/op_00000000000000000000000000000000", answer).Want(404)
	})
}

func TestStreamThatWasChargedIsNotChargedAgainWithItsAnswer(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_idempotency { timeout 50ms }; api_meter 5; PROXY")
		c.Upstream.HandleFunc("/stream", streamUntilCanceled)
		grant(c, 20)
		resp, err := c.HTTP.Do(c.Build(keyed("/stream", "")))
		rig.Must(t, err)
		rig.Must(t, resp.Body.Close())
		rig.Eventually(t, "its outcome is unknown", func() bool { return len(unknownOperations(c)) == 1 })
		op := unknownOperations(c)[0]
		rig.Equal(t, "charged", op.Charged, 5)
		c.Admin("PUT", "operations/"+op.ID, `{"status": 200, "cost": 5}`).Want(409).WantBody("charged 5 already")
		c.Admin("PUT", "operations/"+op.ID, `{"status": 200}`).Want(200)
		wantBooks(t, c, 5, 15)
	})
}

func TestPersonIsLoggedOutEverywhere(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		a, b := startPair(t, rig.Config{Store: store, Site: "api_auth { session { cookie sid } }; PROXY"})
		ann := createSession(a, `"subject": "ann"`)
		annAgain := createSession(a, `"subject": "ann", "role": "owner"`)
		bob := createSession(a, `"subject": "bob"`)
		var other ops.Session
		a.Admin("POST", "sessions", `{"account": "other", "subject": "acme"}`).Want(201).Decode(&other)
		statuses := func() (all []int) {
			for _, s := range []ops.Session{ann, annAgain, bob, other} {
				all = append(all, b.Do(byCookie(s.Token)).Status)
			}
			return all
		}
		rig.Equal(t, "at first", fmt.Sprint(statuses()), "[200 200 200 200]")
		rig.Equal(t, "listed", len(items[ops.OpenSession](a, "sessions?account=acme&limit=1")), 3)
		listed := a.Tollgate("sessions", "list", "--account", "acme", "--subject", "ann")
		rig.Contains(t, listed, ann.ID, annAgain.ID, "owner")
		rig.Lacks(t, listed, bob.ID, ann.Token)
		for _, query := range []string{"", "?subject=ann", "?account=acme&subject="} {
			a.Admin("DELETE", "sessions"+query, "").Want(400)
		}
		a.Admin("DELETE", "sessions?account=acme&subject=ann", "").Want(200).WantBody(`"deleted":2`)
		rig.Eventually(t, "one person is out", func() bool { return fmt.Sprint(statuses()) == "[401 401 200 200]" })
		a.Tollgate("sessions", "delete", "--account", "acme")
		rig.Eventually(t, "the account is out", func() bool { return fmt.Sprint(statuses()) == "[401 401 401 200]" })
	})
}

func TestRenamedPlanIsWarnedOfUntilItIsClaimed(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "plan default; plan pro { quota 5 month }", "api_auth; api_meter; PROXY")
		for _, id := range []string{"acme", "b", "c"} {
			c.Admin("PUT", "accounts/"+id, `{"plan": "pro"}`).Want(200)
		}
		warnings := func() string { return strings.Join(health(c).Warnings, "\n") }
		reload := func(plans string) error {
			c.Config.App = acmeKey + "plan default; " + plans
			return c.Reload()
		}
		rig.Lacks(t, warnings(), "plan pro")
		rig.Must(t, reload("plan business { quota 5 month }"))
		const warning = "3 accounts have the plan pro"
		rig.Eventually(t, "it is logged", func() bool { return strings.Contains(c.Log(), warning) })
		rig.Contains(t, warnings(), warning, "formerly pro")
		c.Do(request{Key: acme}).Want(402)
		c.Admin("PATCH", "accounts/c", `{"plan": "business"}`).Want(200)
		rig.Eventually(t, "they are counted again", func() bool {
			return strings.Contains(warnings(), "2 accounts have")
		})

		rig.Fails(t, reload("plan business { formerly pro }; plan pro"), "already belongs to the plan pro")
		rig.Must(t, reload("plan business { quota 5 month; formerly gold pro }"))
		rig.Lacks(t, warnings(), "plan pro")
		c.Do(request{Key: acme}).Want(200).WantHeader("X-Quota-Remaining", "4")
		rig.Equal(t, "the upstream's plan", c.Upstream.Last().Header.Get("Tollgate-Plan"), "business")
		c.Admin("GET", "accounts/acme", "").WantBody(`"plan":"business"`)
	})
}
