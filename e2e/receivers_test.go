package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestBatchThatIsSentAgainKeepsItsID(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		c := startMetered(t, store, postpaid+s.option(""), meteredSite)
		open, failures := make(chan struct{}), 0
		s.answerWith(func(w http.ResponseWriter, events []event) bool {
			<-open // so that events gather behind the first
			if len(events) < 3 && failures == 0 || failures == 3 {
				return false
			}
			failures++
			c.Do(request{Key: acme})
			w.WriteHeader(http.StatusInternalServerError)
			return true
		})
		rig.AtOnce(20, func(int) *rig.Response { return c.Do(request{Key: acme}) })
		close(open)
		s.await("usage.recorded", 23)
		times := make(map[string]int)
		for _, d := range s.Deliveries() {
			times[d.Header.Get("Webhook-Id")]++
		}
		thrice := slices.Contains(slices.Collect(maps.Values(times)), 3)
		rig.Equal(t, fmt.Sprint("one batch came thrice: ", times), thrice, true)
	})
}

func TestEventThatGets500HoldsUpNoOtherAndIsNeverLost(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		s := startSink(t, sinkSecret)
		c := startMetered(t, store, postpaid+s.option("retries 0"), "api_auth; api_meter /dear 13; api_meter; PROXY")
		s.answerWith(func(w http.ResponseWriter, events []event) bool {
			fails := slices.ContainsFunc(events, func(e event) bool { return e.Data.Cost == 13 })
			if fails {
				w.WriteHeader(http.StatusInternalServerError)
			}
			return fails
		})
		const run = 520 // more than a batch
		for range run / 20 {
			rig.AtOnce(20, func(int) *rig.Response { return c.Do(request{Path: "/dear", Key: acme}) })
		}
		for i := range 57 {
			c.Do(request{Path: map[bool]string{true: "/dear"}[i == 30], Key: acme}).Want(200)
		}
		s.await("usage.recorded", 56)
		rig.Eventually(t, "only those are left", func() bool { return health(c).Events.Pending == run+1 })
		c.Do(request{Key: acme}).Want(200)
		s.await("usage.recorded", 57)
		s.answerWith(nil)
		s.await("usage.recorded", run+58)
		awaitDrained(t, c)
		rig.Equal(t, "dead letters", health(c).Events.Dead, 0)
	})
}

func TestSingleEventsAreSignedWithEachSecret(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const newSecret, accounts = "whsec_YW5vdGhlciBzZWNyZXQsIGxvbmcgZW5vdWdo", 100
		receiver := rig.StartUpstream(t)
		app := "events webhook http://" + receiver.Addr + " { secret " + sinkSecret + " " + newSecret + "; batch 1 }"
		c := startMetered(t, store, app, "api_auth")
		rig.AtOnce(accounts, func(i int) *rig.Response {
			return c.Admin("POST", "keys", fmt.Sprintf(`{"account": "a%d"}`, i))
		})
		receiver.AwaitDeliveries(accounts)
		for _, d := range receiver.Deliveries() {
			var e event
			rig.Must(t, json.Unmarshal([]byte(d.Body), &e))
			rig.Equal(t, "types", d.Header.Get("Content-Type")+" "+e.Type,
				"application/cloudevents+json tollgate.key.created")
			for _, secret := range []string{sinkSecret, newSecret} {
				verifier, err := standardwebhooks.NewWebhook(secret)
				rig.Must(t, err)
				rig.Must(t, verifier.Verify([]byte(d.Body), d.Header))
			}
		}
	})
}
