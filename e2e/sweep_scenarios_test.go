package e2e

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v85"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// scenario is something that a client or an operator does. Faults strike its steps, and not
// what it does to prepare.
type scenario struct {
	name           string
	prepare, steps func(*trial)
	// routes are the admin API's that it covers.
	routes []string
	// relay takes the relay's calls in. inMemory says that the embedded store need not write.
	relay, inMemory bool
}

var scenarios = []*scenario{
	{name: "keyed", steps: func(tr *trial) { tr.keyed("/plain/") }},
	{name: "metered", steps: func(tr *trial) { tr.metered("/metered/") }},
	{name: "keyed and metered", steps: func(tr *trial) { tr.keyed("/metered/") }},
	{name: "keyed and metered, with a short ttl", steps: func(tr *trial) {
		// Its client does not retry, since after the ttl that would rightly run again.
		path := tr.path("/brief/metered/")
		tr.pay(path, tr.Do(request{Path: path, Key: tr.key.Secret, Idem: "k"}))
		tr.until(tr.says("health", `"unsettled":0`), 200)
	}},
	{name: "stream", steps: func(tr *trial) { tr.metered("/metered/stream/") }},
	{name: "unknown outcome", steps: func(tr *trial) { tr.keyed("/metered/dropped/") }},
	{name: "released", steps: func(tr *trial) {
		tr.Do(request{Path: tr.path("/metered/failing/"), Key: tr.key.Secret, Idem: "k"})
	}},
	{name: "limit", inMemory: true, steps: limitScenario},
	{name: "in flight", inMemory: true, steps: func(tr *trial) {
		alone := func() *rig.Response { return tr.Do(request{Path: "/alone/", Key: tr.key.Secret}) }
		alone()
		tr.fact("its slot is free", func() bool { return alone().Status == 200 })
	}},
	{name: "spend limit", prepare: func(tr *trial) {
		tr.grant("none", -tr.granted)
		tr.until(tr.admin("PATCH", "accounts/"+tr.account, `{"plan": "post", "spend_limit": 0}`), 200)
	}, steps: func(tr *trial) {
		tr.until(func() *rig.Response { return tr.Do(request{Path: tr.path("/metered/"), Key: tr.key.Secret}) }, 402)
		tr.until(tr.says("health", `"unsettled":0`), 200)
	}},
	{name: "reset a limit", inMemory: true, routes: []string{"DELETE /limits"}, prepare: func(tr *trial) {
		tr.until(func() *rig.Response { return tr.Do(request{Path: "/limited/", Key: tr.key.Secret}) }, 429)
	}, steps: func(tr *trial) {
		tr.until(tr.admin("DELETE", "limits?account="+tr.account, ""), 200)
		tr.afterwards(func() {
			tr.until(func() *rig.Response { return tr.Do(request{Path: "/limited/", Key: tr.key.Secret}) }, 200)
		})
	}},
	{name: "login", inMemory: true, steps: loginScenario},
	{name: "relay", relay: true, steps: func(tr *trial) {
		tr.metered("/metered/")
		tr.until(tr.says("events", `"pending":0`), 200)
	}},
	{name: "redrive", relay: true, routes: []string{"POST /events/redrive"}, prepare: func(tr *trial) {
		tr.note("reject " + tr.account)
		tr.metered("/metered/")
		tr.until(tr.says("events", `"pending":0`), 200)
		tr.note("reject " + tr.account)
	}, steps: func(tr *trial) { tr.until(tr.admin("POST", "events/redrive", "{}"), 200) }},

	{name: "grant", routes: []string{"POST /accounts/{id}/credits"}, steps: func(tr *trial) {
		tr.grant("second", 5)
		tr.audited("second")
	}},
	{name: "promotion", steps: func(tr *trial) {
		tr.promote(5)
		tr.audited("promotion")
	}},
	{name: "price list", prepare: func(tr *trial) {
		tr.promote(5)
		tr.until(tr.admin("PATCH", "accounts/"+tr.account, `{"cost_limits": [{"amount": 9, "window": "1h"}]}`), 200)
	}, steps: priceListScenario},
	{name: "suspend", routes: []string{"PUT /accounts/{id}", "PATCH /accounts/{id}"}, prepare: func(tr *trial) {
		tr.suspend("PUT", true)
	}, steps: func(tr *trial) {
		tr.suspend("PATCH", false)
		tr.suspend("PUT", true)
		tr.gets(tr.key.Secret, 402)
	}},
	{name: "invoice", routes: []string{"PUT /accounts/{id}/invoices/{invoice}"}, steps: func(tr *trial) {
		const invoice = `{"status": "open", "due_at": "2020-01-01T00:00:00Z"}`
		tr.until(tr.admin("PUT", "accounts/"+tr.account+"/invoices/1", invoice), 200)
		tr.gets(tr.key.Secret, 402)
	}},
	{name: "create a key", routes: []string{"POST /keys"}, steps: func(tr *trial) {
		key := tr.newKey()
		tr.gets(key.Secret, 200)
	}},
	{name: "revoke", routes: []string{"DELETE /keys/{id}"}, steps: func(tr *trial) {
		tr.until(tr.admin("DELETE", "keys/"+tr.key.ID, ""), 200)
		tr.gets(tr.key.Secret, 401)
		tr.audited("DELETE /keys/{id}")
	}},
	{name: "expire a key", routes: []string{"PATCH /keys/{id}"}, steps: func(tr *trial) {
		tr.until(tr.admin("PATCH", "keys/"+tr.key.ID, `{"expires_at": "2020-01-01T00:00:00Z"}`), 200)
		tr.gets(tr.key.Secret, 401)
	}},
	{name: "rotate", routes: []string{"POST /keys/{id}/rotate"}, steps: func(tr *trial) {
		// 409 says that an earlier try did rotate it.
		if resp := tr.until(tr.admin("POST", "keys/"+tr.key.ID+"/rotate", "{}"), 201, 409); resp.Status == 201 {
			var successor rig.Key
			resp.Decode(&successor)
			tr.gets(successor.Secret, 200)
		}
		tr.gets(tr.key.Secret, 401)
	}},
	{name: "import keys", routes: []string{"POST /keys/import"}, steps: func(tr *trial) {
		secret := rand.Text()
		row := fmt.Sprintf(`{"key_hash": "%x", "account": %q, "type": "secret", "environment": "live"}`,
			sha256.Sum256([]byte(secret)), tr.account)
		tr.until(tr.admin("POST", "keys/import", row), 200)
		tr.gets(secret, 200)
	}},
	{name: "session", routes: []string{"POST /sessions", "DELETE /sessions/{id}"}, steps: func(tr *trial) {
		var session struct{ ID, Token string }
		tr.until(tr.admin("POST", "sessions", `{"subject": "u", "account": "`+tr.account+`"}`), 201).Decode(&session)
		use := func() *rig.Response { return tr.Do(request{Header: []string{"X-Session-Token", session.Token}}) }
		tr.until(use, 200)
		tr.until(tr.admin("DELETE", "sessions/"+session.ID, ""), 200, 404)
		tr.fact("the session has ended", func() bool { return use().Status == 401 })
	}},
	{name: "free a key", routes: []string{"DELETE /operations/{id}"}, prepare: func(tr *trial) {
		tr.keyed("/dropped/")
	}, steps: func(tr *trial) {
		for _, id := range tr.unknown() {
			tr.until(tr.admin("DELETE", "operations/"+id, ""), 200, 404)
		}
		tr.facts = []fact{{"no outcome is unknown", func() bool { return len(tr.unknown()) == 0 }}}
	}},
	{name: "resolve", routes: []string{"PUT /operations/{id}"}, prepare: func(tr *trial) {
		tr.keyed("/dropped/")
	}, steps: func(tr *trial) {
		for _, id := range tr.unknown() {
			// 409 says that an earlier try did resolve it.
			tr.until(tr.admin("PUT", "operations/"+id, `{"status": 201, "cost": 1}`), 200, 409)
		}
		tr.served, tr.mayPay = 1, 1
		tr.fact("a retry gets the answer", func() bool {
			return tr.Do(request{Path: tr.path("/dropped/"), Key: tr.key.Secret, Idem: "k"}).Status == 201
		})
		tr.audited("PUT /operations/{id}")
	}},
	{name: "log out", routes: []string{"DELETE /sessions"}, prepare: func(tr *trial) {
		tr.until(tr.admin("POST", "sessions", `{"subject": "u", "account": "`+tr.account+`"}`), 201)
	}, steps: func(tr *trial) {
		tr.until(tr.admin("DELETE", "sessions?account="+tr.account, ""), 200)
		tr.fact("no session is left", func() bool {
			return tr.says("sessions?account="+tr.account, `"items":[]`)().Status == 200
		})
		tr.audited("DELETE /sessions")
	}},
	{
		name: "erase", routes: []string{"DELETE /accounts/{id}"},
		prepare: func(tr *trial) { tr.keyed("/plain/") }, steps: eraseScenario,
	},
	{name: "block", routes: []string{"POST /blocks", "DELETE /blocks/{id}"}, steps: func(tr *trial) {
		var block struct{ ID string }
		add := tr.admin("POST", "blocks", `{"kind": "agent", "value": "<`+tr.account+`>"}`)
		tr.until(add, 201).Decode(&block)
		tr.until(tr.admin("DELETE", "blocks/"+block.ID, ""), 200, 404)
		tr.until(add, 201)
		tr.fact("the agent is blocked", func() bool {
			return tr.Do(request{Header: []string{"User-Agent", "<" + tr.account + ">"}}).Status == 403
		})
	}},
	{name: "shadow", routes: []string{"PUT /shadow"}, steps: func(tr *trial) {
		tr.until(tr.admin("PUT", "shadow", `{"enabled": true}`), 200)
		tr.until(tr.admin("PUT", "shadow", `{"enabled": false}`), 200)
		tr.fact("shadow mode is off", func() bool {
			return strings.Contains(tr.Admin("GET", "shadow", "").Body, `"enabled":false`)
		})
	}},

	{name: "Stripe's invoice", prepare: (*trial).linkCustomer, steps: func(tr *trial) {
		tr.stripe(stripe.EventTypeInvoiceFinalized, "open", fmt.Sprint(`, "due_date": `, daysAgo(30)))
	}},
	{name: "Stripe's subscription", prepare: (*trial).linkCustomer, steps: func(tr *trial) {
		tr.stripe(stripe.EventTypeCustomerSubscriptionUpdated, "unpaid", "")
	}},
}

// afterwards runs f with no fault to come, as a part of the scenario's check.
func (tr *trial) afterwards(f func()) {
	done := false
	tr.fact("", func() bool {
		if !done {
			f()
		}
		done = true
		return done
	})
}

// audited has it checked that the account has one entry in the audit with an action or a target.
func (tr *trial) audited(what string) {
	tr.fact("the change is audited once", func() bool {
		body := tr.Admin("GET", "audit?account="+tr.account, "").Body
		return strings.Count(body, `"action":"`+what+`"`)+strings.Count(body, `"target":"`+what+`"`) == 1
	})
}

// eraseScenario leaves an erasure that a kill has broken off for the node to finish by itself.
func eraseScenario(tr *trial) {
	tr.until(func() *rig.Response {
		resp := tr.Admin("DELETE", "accounts/"+tr.account+"?force=true", "")
		tr.recover()
		if resp.Status != 200 && tr.kills() && tr.use(tr.key.Secret)().Status == 401 {
			return tr.admin("GET", "health", "")()
		}
		return resp
	}, 200, 404)
	tr.granted = 0
	tr.fact("its key is unknown", func() bool { return tr.use(tr.key.Secret)().Code() == "api_key_invalid" })
	tr.fact("the audit does not name it", func() bool {
		resp := tr.Admin("GET", "audit?account="+tr.account, "")
		return strings.Count(resp.Body, `"DELETE /accounts/{id}"`) == 1 && !strings.Contains(resp.Body, tr.account)
	})
	tr.fact("it has gone", func() bool { return tr.Admin("GET", "accounts/"+tr.account, "").Status == 404 })
}

func limitScenario(tr *trial) {
	limited := func() *rig.Response { return tr.Do(request{Path: "/limited/", Key: tr.key.Secret}) }
	passed := 0
	if limited().Status == 200 && tr.fault != rig.Failover { // wait_replicas does not cover rate windows
		passed++
	}
	tr.afterwards(func() {
		for tr.until(limited, 200, 429).Status == 200 {
			passed++
		}
		if passed > 3 {
			tr.errorf("%d requests passed a limit of 3", passed)
		}
	})
}

func loginScenario(tr *trial) {
	login := func(ctx context.Context, password string) *rig.Response {
		basic := base64.StdEncoding.EncodeToString([]byte(tr.account + ":" + password))
		header := []string{"Authorization", "Basic " + basic}
		return tr.Do(request{Method: "POST", Path: "/login", Header: header, Context: ctx})
	}
	login(tr.t.Context(), "wrong")
	tr.afterwards(func() {
		// A try whose end was lost makes the last guess wait, so the client gives it little time.
		for range 8 {
			ctx, cancel := context.WithTimeout(tr.t.Context(), 300*time.Millisecond)
			resp := login(ctx, "wrong")
			cancel()
			if resp.Status == 429 || resp.Err != nil {
				break
			}
		}
		// While the store fails, the node counts for itself, from zero.
		if guesses := tr.count("/login" + tr.account + "wrong"); guesses > 2*3 {
			tr.errorf("%d guesses passed a threshold of 3", guesses)
		}
	})
}

func (tr *trial) path(start string) string { return start + tr.account }

func (tr *trial) admin(method, path, body string) func() *rig.Response {
	return func() *rig.Response { return tr.Admin(method, path, body) }
}

func (tr *trial) use(secret string) func() *rig.Response {
	return func() *rig.Response { return tr.Do(request{Key: secret}) }
}

// says asks the admin API, and takes an answer that lacks a text for none.
func (tr *trial) says(path, text string) func() *rig.Response {
	return func() *rig.Response {
		resp := tr.Admin("GET", path, "")
		if !strings.Contains(resp.Body, text) {
			resp.Status = 0
		}
		return resp
	}
}

func (tr *trial) fact(what string, holds func() bool) { tr.facts = append(tr.facts, fact{what, holds}) }

func (tr *trial) gets(secret string, status int) {
	tr.fact(fmt.Sprint("a key gets ", status), func() bool { return tr.use(secret)().Status == status })
}

func (tr *trial) newKey() (key rig.Key) {
	tr.until(tr.admin("POST", "keys", `{"account": "`+tr.account+`"}`), 201).Decode(&key)
	return key
}

func (tr *trial) grant(id string, amount int64) {
	body := fmt.Sprintf(`{"id": %q, "amount": %d}`, id, amount)
	tr.until(tr.admin("POST", "accounts/"+tr.account+"/credits", body), 200)
	tr.granted += amount
}

func (tr *trial) suspend(method string, suspended bool) {
	tr.until(tr.admin(method, "accounts/"+tr.account, fmt.Sprintf(`{"suspended": %t}`, suspended)), 200)
}

// pay notes what the account owes, now that a request to a path has had its answer.
func (tr *trial) pay(path string, resp *rig.Response) {
	if strings.Contains(path, "/metered/") && !strings.Contains(path, "/dropped/") {
		tr.mayPay = int64(tr.count(path))
		if resp.Err == nil && resp.Status == 200 {
			tr.served++
		}
	}
}

func (tr *trial) metered(start string) {
	path := tr.path(start)
	tr.pay(path, tr.until(func() *rig.Response { return tr.Do(request{Path: path, Key: tr.key.Secret}) }, 200))
}

func (tr *trial) keyed(start string) {
	path := tr.path(start)
	resp := tr.until(func() *rig.Response {
		resp := tr.Do(request{Path: path, Key: tr.key.Secret, Idem: "k"})
		if resp.Code() == "idempotency_in_progress" {
			resp.Status = 0
		}
		return resp
	}, 200, 409)
	tr.pay(path, resp)
	if resp.Status == 409 && !tr.kills() && !strings.Contains(path, "/dropped/") {
		tr.errorf("the outcome is unknown, though the node has lived")
	}
	tr.fact("the operation has run at most once", func() bool { return tr.count(path) <= 1 })
}

func (tr *trial) unknown() (ids []string) {
	var page ops.Page[ops.Operation]
	tr.until(tr.admin("GET", "operations?state=unknown&limit=1000", ""), 200).Decode(&page)
	for _, op := range page.Items {
		if op.Account == tr.account {
			ids = append(ids, op.ID)
		}
	}
	return ids
}

func (tr *trial) linkCustomer() {
	tr.until(tr.admin("PATCH", "accounts/"+tr.account, `{"stripe_customer": "cus_`+tr.account+`"}`), 200)
	tr.until(tr.use(tr.key.Secret), 200)
}

// stripe delivers an event that puts the account in debt.
func (tr *trial) stripe(kind stripe.EventType, status, more string) {
	body := stripeEvent(tr.t, kind, daysAgo(40), "id_"+tr.account, "cus_"+tr.account, status, more)
	tr.until(func() *rig.Response { return tr.Do(signed("/stripe", "whsec_new", time.Now(), body)) }, 200)
	tr.gets(tr.key.Secret, 402)
}

func TestSweepHasEveryAdminChange(t *testing.T) {
	t.Parallel()
	// An import needs an empty store, and has tests of its own for being cut off.
	// A sync makes only the calls that Stripe's events do.
	covered := []string{"POST /import", "POST /stripe/sync"}
	for _, sc := range scenarios {
		covered = append(covered, sc.routes...)
	}
	for _, route := range ops.Routes {
		if name := route.Method + " " + route.Path; route.Method != "GET" && !slices.Contains(covered, name) {
			t.Errorf("no scenario of the sweep has %s", name)
		}
	}
}
