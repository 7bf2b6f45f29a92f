package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	postpaid    = "plan default { postpaid }; "
	meteredSite = "api_auth; api_idempotency { lease 500ms }; api_meter { lease 500ms }; PROXY"
)

func TestEachEventIsToldOnce(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		const site = meteredSite + "; api_stripe_webhook /stripe { secret whsec_new }"
		c := startMetered(t, store, "plan default { quota 2 day }; "+s.option(""), site)
		c.Upstream.Drop("/drop")
		key := c.CreateKey(`{"account": "acme"}`)
		grant(c, 1)

		charge := request{Path: "/charges?card=4242", Key: key.Secret, Idem: "a", Body: `"private"`}
		first := c.Do(charge).WantFresh(200)
		c.Do(charge).WantReplayOf(first)
		c.Do(keyed("/status/500", "")).Want(500)
		c.Do(keyed("/drop", "")).Want(502)
		burst := rig.AtOnce(100, func(int) *rig.Response { return c.Do(request{Key: acme}) })
		rig.Equal(t, "statuses", fmt.Sprint(rig.Tally(burst)), "map[200:2 402:98]")
		for range 2 {
			c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
			c.Admin("PATCH", "accounts/acme", `{"suspended": true, "stripe_customer": "cus_1"}`).Want(200)
		}
		c.Admin("PATCH", "accounts/acme", `{"suspended": false}`).Want(200)
		unpaid := stripeEvent(t, "customer.subscription.updated", daysAgo(1), "sub_1", "cus_1", "unpaid", "")
		deliver(c, unpaid, unpaid)

		awaitDrained(t, c)
		total := 0
		for kind, want := range map[string]int{
			"key.created": 1, "key.revoked": 1, "operation.completed": 1, "operation.unknown": 1,
			"usage.recorded": 3, "quota.exhausted": 1, "credits.exhausted": 1, "credits.granted": 1,
			"account.suspended": 2, "account.restored": 1,
		} {
			rig.Equal(t, kind, len(s.distinct(kind)), want)
			e := s.distinct(kind)[0]
			envelope := fmt.Sprint(e.SpecVersion, " ", e.Source, " ", e.Subject, " ", e.Time.IsZero())
			rig.Equal(t, "the envelope", envelope, "1.0 tollgate acme false")
			total += want
		}
		completed, used := s.distinct("operation.completed")[0].Data, s.distinct("usage.recorded")[0].Data
		id := first.Header.Get("X-Request-Id")
		rig.Equal(t, "data",
			fmt.Sprint(completed.Status, completed.Path, completed.RequestID, used.Cost, used.RequestID, used.KeyID),
			fmt.Sprint(200, "/charges", id, 1, id, key.ID))
		rig.Equal(t, "deliveries", strings.Count(fmt.Sprint(s.Deliveries()), `"specversion"`), total)
		rig.Lacks(t, fmt.Sprint(s.Deliveries()), key.Secret, "private", "4242")
	})
}

func TestEventsEqualTheBooksThroughKills(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		c := startMetered(t, store, postpaid+s.option(""), meteredSite)
		var sent, served atomic.Int64
		var stop atomic.Bool
		var clients sync.WaitGroup
		for range 16 {
			clients.Go(func() {
				for !stop.Load() && sent.Load() < 20_000 {
					if c.Do(keyed(fmt.Sprint("/", sent.Add(1)), "")).Status == 200 {
						served.Add(1)
					} else {
						time.Sleep(100 * time.Millisecond)
					}
				}
			})
		}
		for range 4 {
			from := served.Load()
			rig.Eventually(t, "requests are served", func() bool { return served.Load() > from+60 })
			c.Kill()
			c.Start()
		}
		stop.Store(true)
		clients.Wait()

		// What each key now holds is what its retry gets. New executions are kept off the books.
		c.Upstream.Stop()
		var stored, unknown int
		for i := range sent.Load() {
			switch resp := retry(t, c, keyed(fmt.Sprint("/", i+1), "")); {
			case resp.Replayed():
				stored++
			case resp.Code() == "idempotency_outcome_unknown":
				unknown++
			}
		}
		s.await("operation.unknown", unknown)
		awaitDrained(t, c)
		rig.Equal(t, "operation.completed", len(s.distinct("operation.completed")), stored)
		rig.Equal(t, "usage.recorded", len(s.distinct("usage.recorded")), stored)
		rig.Equal(t, "the ledger", usage(c).Used, int64(stored))
	})
}

func TestEventComesAgainWithItsIDFromAnotherRelay(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		config := rig.Config{Store: store, App: postpaid + s.option(""), Site: meteredSite}
		relaying := startFleet(t, 1, config)[0]
		published, dead := make(chan string), make(chan struct{})
		s.answerWith(func(_ http.ResponseWriter, events []event) bool {
			s.answer = nil
			published <- events[0].ID
			<-dead
			return true
		})
		relaying.Do(request{Key: acme}).Want(200)
		id := <-published
		if store != rig.Embedded {
			startFleet(t, 1, config)
		}
		relaying.Kill()
		killed := time.Now()
		close(dead)
		if store == rig.Embedded {
			relaying.Start()
		}
		rig.Equal(t, "ID", s.await("usage.recorded", 1)[0].ID, id)
		t.Logf("delivered again %s after the kill", time.Since(killed))
	})
}

func TestSinkThatIsDownLosesNothingAndHoldsUpNoOther(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		down, up := startSink(t, sinkSecret), startSink(t, sinkSecret)
		down.Stop()
		sinks := down.option("retries 0; max_backlog 10") + up.option("types tollgate.usage.recorded")
		c := startMetered(t, store, postpaid+sinks, "api_auth; api_idempotency; api_meter /metered; PROXY")
		first := c.Do(keyed("/kept", "")).Want(200)
		served := 0
		rig.Eventually(t, "the backlog is full", func() bool {
			resp := c.Do(request{Path: "/metered", Key: acme})
			if resp.Status == 200 {
				served++
			}
			return resp.Status == 503
		})
		rig.Equal(t, "about as many as max_backlog were served", served >= 8 && served <= 12, true)
		up.await("usage.recorded", served)
		rig.Eventually(t, "keyed requests are refused", func() bool {
			return c.Do(keyed("/status/500", "")).Status == 503
		})
		c.Do(keyed("/kept", "")).WantReplayOf(first)
		c.Do(request{Key: acme}).Want(200)
		status := strings.Join(strings.Fields(c.Tollgate("events", "status")), " ")
		rig.Contains(t, status, fmt.Sprint("webhook ", served+1), "webhook-2 ")

		// Neither of these is a rejection, and the redirect is not followed.
		statuses := []int{http.StatusTemporaryRedirect, http.StatusUnauthorized}
		down.answerWith(func(w http.ResponseWriter, _ []event) bool {
			if len(statuses) == 0 {
				return false
			}
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(statuses[0])
			statuses = statuses[1:]
			return true
		})
		rig.Must(t, c.Reload()) // which ends the pause that has grown meanwhile
		down.Start()
		down.await("usage.recorded", served)
		retry(t, c, keyed("/metered", "")).Want(200)
		rig.Equal(t, "dead letters", health(c).Events.Dead, 0)
		rig.Equal(t, "events of other types", len(up.distinct("operation.completed")), 0)
		rig.Lacks(t, fmt.Sprint(down.Deliveries()), "/elsewhere")
		rig.Lacks(t, c.Log(), "hunter2", sinkSecret)
	})
}

func TestRejectedEventAloneIsDeadUntilRedriven(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		s.Stop()
		c := startMetered(t, store, postpaid+s.option("retries 1"), "api_auth; api_meter /dear 13; api_meter; PROXY")
		triesAlone := 0
		s.answerWith(func(w http.ResponseWriter, events []event) bool {
			rejects := slices.ContainsFunc(events, func(e event) bool { return e.Data.Cost == 13 })
			if rejects {
				w.WriteHeader(http.StatusUnprocessableEntity)
				if len(events) == 1 {
					triesAlone++
				}
			}
			return rejects
		})
		for _, path := range []string{"/", "/", "/dear", "/", "/", "/"} {
			c.Do(request{Path: path, Key: acme}).Want(200)
		}
		s.Start()
		awaitDrained(t, c)
		s.answerWith(nil)
		rig.Equal(t, "delivered", len(s.distinct("usage.recorded")), 5)
		rig.Equal(t, "tries of the rejected event", triesAlone, 2)
		rig.Contains(t, c.Tollgate("events", "dead"), "tollgate.usage.recorded", "answered 422")

		c.Admin("POST", "events/redrive", `{"id": "evt_other"}`).WantBody(`"redriven":0`)
		rig.Contains(t, c.Tollgate("events", "redrive", "--json"), `"redriven": 1`)
		rig.Equal(t, "cost", s.await("usage.recorded", 6)[5].Data.Cost, 13)
		rig.Equal(t, "dead letters", health(c).Events.Dead, 0)
	})
}

func TestPendingEventsFollowASinkThroughAReload(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		old, moved := startSink(t, sinkSecret), startSink(t, "whsec_YW5vdGhlciBzZWNyZXQsIGxvbmcgZW5vdWdo")
		old.Stop()
		c := startMetered(t, store, postpaid, meteredSite)
		c.Do(request{Key: acme}).Want(200) // with no sink, this is never told
		for _, s := range []*sink{old, moved, moved} {
			c.Config.App = acmeKey + postpaid + s.option("")
			rig.Must(t, c.Reload())
			rig.AtOnce(20, func(int) *rig.Response { return c.Do(request{Key: acme}) })
		}
		awaitDrained(t, c)
		rig.Equal(t, "deliveries", strings.Count(fmt.Sprint(moved.Deliveries()), `"specversion"`), 60)
		rig.Equal(t, "events", len(moved.distinct("usage.recorded")), 60)
	})
}

func TestFailedReloadLosesNoEvent(t *testing.T) {
	t.Parallel()
	s := startSink(t, sinkSecret)
	c := startMetered(t, rig.Embedded, postpaid+s.option(""), meteredSite)
	// This config has no sink, and can serve requests until it finds its second port taken.
	c.Config.App = acmeKey + postpaid
	c.Config.Site = meteredSite + "; }; http://:" + rig.Port(s.Addr) + " { respond taken"
	underLoad(t, c, func() {
		for range 8 {
			rig.Fails(t, c.Reload(), "address already in use")
		}
	})
	awaitDrained(t, c)
	rig.Equal(t, "usage.recorded", int64(len(s.distinct("usage.recorded"))), usage(c).Used)
}

func TestLapseIsToldOfThoughARetryTakesOver(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		const site = "api_auth; api_idempotency { lease 200ms; on_unknown release }; PROXY"
		c := startMetered(t, store, s.option(""), site)
		release := c.Upstream.Hold("/slow")
		c.Go(keyed("/slow", ""))
		c.Upstream.AwaitDeliveries(1)
		c.Kill()
		release()
		c.Start()
		retry(t, c, keyed("/slow", "")).WantFresh(200)
		awaitDrained(t, c)
		rig.Equal(t, "operation.unknown", len(s.distinct("operation.unknown")), 1)
	})
}

func TestSettlementExampleBooksEachEventOnce(t *testing.T) {
	t.Parallel()
	binary, books := filepath.Join(t.TempDir(), "settlement"), filepath.Join(t.TempDir(), "books")
	addr := rig.FreeAddr(t)
	build := exec.Command("go", "-C", "..", "build", "-o", binary, "./examples/settlement")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	consumer := rig.NewProcess(t, "settlement", func() *exec.Cmd {
		cmd := exec.Command(binary, "-listen", addr, "-books", books)
		cmd.Env = []string{"WEBHOOK_SECRET=" + sinkSecret}
		return cmd
	})
	listening := func() bool { return rig.Listening(addr) }
	rig.Must(t, consumer.Run(listening))
	relay, copies := rig.StartRelay(t, addr), startSink(t, sinkSecret)
	relay.LoseReplyTo("POST ")
	toConsumer := "events webhook http://" + relay.Addr + " { secret " + sinkSecret + " }; "
	c := startMetered(t, rig.Embedded, postpaid+toConsumer+copies.option(""), meteredSite)
	c.Do(keyed("/a", "")).Want(200)
	c.Do(keyed("/b", "")).Want(200)
	awaitDrained(t, c)
	rig.Equal(t, "lost replies", relay.Lost(), 1)

	consumer.Kill()
	rig.Must(t, consumer.Run(listening))
	d := copies.Last()
	again := request{Method: "POST", Body: d.Body}
	for _, name := range []string{"Webhook-Id", "Webhook-Timestamp", "Webhook-Signature"} {
		again.Header = append(again.Header, name, d.Header.Get(name))
	}
	rig.NewClient(t, "http://"+addr).Do(again).Want(200)
	again.Body = strings.ReplaceAll(again.Body, "evt_", "forged_")
	rig.NewClient(t, "http://"+addr).Do(again).Want(401)

	booked, err := os.ReadFile(books)
	rig.Must(t, err)
	rig.Equal(t, "lines", strings.Count(string(booked), `"cost":1`), 2)
}
