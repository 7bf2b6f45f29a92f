package outbox

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestOnlyARefusalOfTheEventMakesADeadLetter(t *testing.T) {
	for want, statuses := range map[[3]int64][]int{
		{0, 0, 0}: {200, 202, 204},
		{1, 0, 0}: {0, 301, 307, 401, 403, 404, 410, 415, 429, 500, 503},
		{0, 0, 1}: {400, 409, 413, 422},
	} {
		for _, status := range statuses {
			synctest.Test(t, func(t *testing.T) {
				store, r := storeWith("a"), new(receiver)
				r.answerWith(func(h http.Header, _ []Event) int {
					h.Set("Location", "/elsewhere")
					return status
				})
				startRelays(t, store, r.route("hook", 0))
				pass(time.Minute)
				rig.Equal(t, fmt.Sprint("pending, retrying and dead after ", status), store.lanes("hook"), want)
				for _, p := range r.received() {
					rig.Equal(t, "the path", p.path, "/events")
				}
			})
		}
	}
}

func TestRejectedEventAloneIsRetriedWithGrowingPausesAndThenDead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, r := storeWith("a", "b", "bad", "c", "d", "e"), &receiver{answer: forSubject("bad", 422)}
		startRelays(t, store, r.route("hook", 4))
		rig.Equal(t, "taken with no wait", fmt.Sprint(r.taken()), "[a b c d e]")
		pass(time.Minute)
		alone := slices.DeleteFunc(r.received(), func(p post) bool { return len(p.events) > 1 || p.status == 200 })
		rig.Equal(t, "pauses", fmt.Sprint(pausesBetween(alone)), "[500ms 1s 2s 4s]")
		rig.Equal(t, "lanes", store.lanes("hook"), [3]int64{0, 0, 1})
		dead := deadLetters(t, store)[0]
		rig.Equal(t, "the dead letter", fmt.Sprint(dead.Rejections, ": ", dead.Reason), "5: the webhook answered 422")
	})
}

func deadLetters(t *testing.T, store Store) (entries []Entry) {
	t.Helper()
	items, err := store.ListEvents(t.Context(), Queue{"hook", Dead}, "", 10*MaxBatch)
	rig.Must(t, err)
	for _, item := range items {
		e, err := item.Entry()
		rig.Must(t, err)
		entries = append(entries, e)
	}
	return entries
}

func TestDamagedEventIsKeptAndHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, r := storeWith("a"), new(receiver)
		store.push(Queue{"hook", Pending}, []byte(`{"type":`))
		relays := startRelays(t, store, r.route("hook", 0))
		commit(store, relays.Router, OfErasure("b"))
		synctest.Wait()
		rig.Equal(t, "taken", fmt.Sprint(r.taken()), "[a b]")
		rig.Equal(t, "lanes", store.lanes("hook"), [3]int64{0, 0, 1})
	})
}

func TestRedrivenEventGetsAllOfItsRetriesAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, r := storeWith("a", "b"), &receiver{answer: always(400)}
		startRelays(t, store, r.route("hook", 1))
		pass(time.Minute)
		redrive := func(id string) int {
			moved, err := Redrive(t.Context(), store, "hook", id)
			rig.Must(t, err)
			pass(time.Minute)
			return moved
		}
		rig.Equal(t, "moved for an unknown ID", redrive("evt_other"), 0)
		before := len(r.received())
		rig.Equal(t, "moved for one ID", redrive(deadLetters(t, store)[0].Event().ID), 1)
		rig.Equal(t, "its tries", len(r.received())-before, 2)
		r.answerWith(nil)
		rig.Equal(t, "moved for no ID", redrive(""), 2)
		rig.Equal(t, "taken", fmt.Sprint(r.taken()), "[b a]")
	})
}

func TestErasureDropsOnlyItsAccountsDeadLetters(t *testing.T) {
	store, router := newMemoryStore(), new(Router)
	router.routes.Store(&[]*Route{{Name: "other"}, {Name: "hook"}})
	for i := range 3 * MaxBatch {
		store.push(Queue{"hook", Dead}, Entry{Body: Body{Subject: []string{"erased", "kept"}[i%2]}}.Encode())
	}
	rig.Must(t, router.DropDead(t.Context(), store, "erased"))
	left := make(map[string]int)
	for _, e := range deadLetters(t, store) {
		left[e.Body.Subject]++
	}
	rig.Equal(t, "left", fmt.Sprint(left), "map[kept:750]")
}
